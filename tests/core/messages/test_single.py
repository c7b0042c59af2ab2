import math
import random
from types import MappingProxyType

import numpy as np

from fsh_stream import MessageError
from fsh_stream.messages.batch import Messages
from fsh_stream.messages.single import encode
from tests.core.streams import START, quote

KEYS = (*quote(START), "action", "kind", "type", "state", "snapshot", "last", "sequence", "symbol", "note")
ODD_VALUES = (
    *(None, True, False, 0, -0.0, -1, 3, 2.5, 10**18, 10**18 + 1, 10**400, math.nan, math.inf),
    *(np.float32(2), "1", "trade", "quote", "2024-01-02T03:04:05Z", []),
)


def outcome(message):
    try:
        messages = Messages.from_fields([encode(message)])
    except MessageError as error:
        return error.reason, error.cause
    return messages.records.tobytes(), messages.types, messages.states


def test_the_short_way_for_quotes_equals_the_long_one():
    """Only a dict can take the short way."""
    chance, kinds = random.Random(0), set()
    for _ in range(5000):
        message = quote(START)
        for key in chance.sample(KEYS, chance.randrange(3)):
            message[key] = chance.choice(ODD_VALUES)
            if chance.random() < 0.1:
                del message[key]
        found = outcome(message)
        assert found == outcome(MappingProxyType(message)), message
        kinds.add(type(found[0]))
    assert kinds == {str, bytes}
