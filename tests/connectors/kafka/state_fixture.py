"""A partition without a network, and the script that wrote the newest of fixtures/state-v*.json.

python -m tests.connectors.kafka.state_fixture

A fixture stands for state that users have stored. Write a new one for a new version; keep the old.
"""

import json
import random
from base64 import b64encode
from pathlib import Path

from fsh_connectors.kafka.blobs import VERSION
from fsh_connectors.kafka.group_options import GroupOptions
from fsh_connectors.kafka.partition import Partition
from fsh_connectors.kafka.records import Incoming, TopicInfo
from fsh_connectors.kafka.settings import ServiceSettings
from fsh_connectors.kafka.topics import ServiceTopics
from fsh_stream.config import Config
from fsh_stream.units import SECOND

FIXTURES = Path(__file__).with_name("fixtures")
SETTINGS = ServiceSettings(bootstrap="127.0.0.1:1", input_topic="in", output_topic="out", group="g")
CONFIG = Config(window=200, refit_every=200, basis={"shapes": [[2, 2, 0]], "support": 2})
OPTIONS = GroupOptions(CONFIG, SECOND, "g", "in")
IN_FIXTURE = 641


def events(count):
    """Of the symbols A and B in turn, with a gap of five minutes before the last one of the fixture."""
    chance, ts = random.Random(0), 1_600_000_000 * SECOND
    for offset in range(count):
        ts += int(chance.random() * SECOND) + (300 * SECOND if offset == IN_FIXTURE - 1 else 0)
        value = {"ts": ts, "type": "xy"[chance.random() < 0.3], "state": int(chance.random() < 0.5)}
        yield Incoming(offset, 0, b"AB"[offset % 2 :][:1], json.dumps(value).encode())


class Committed:
    """What the commits of one partition add up to: the live state records, and the forecasts."""

    def __init__(self, state=()):
        self.state, self.forecasts, self.dead_letters = dict(state), {}, []

    def add(self, commit):
        for topic, _, key, values, headers in commit.records:
            if topic == SETTINGS.output_topic:
                self.forecasts.setdefault(key, []).extend(values)
            elif topic == SETTINGS.dead_letters:
                self.dead_letters.append((*values, dict(headers)))
            elif values == [None]:
                self.state.pop(key, None)
            else:
                (self.state[key],) = values

    def restore(self, options=OPTIONS, **settings):
        names = ("in", "out", SETTINGS.states, SETTINGS.dead_letters)
        topics = ServiceTopics(*[TopicInfo(name, 1, 6_000, "compact") for name in names])
        partition = Partition(0, SETTINGS.model_copy(update=settings), options, topics)
        partition.restore(self.state, lambda: None)
        partition.send_ahead = self.add
        return partition

    def run(self, records, options=OPTIONS, **settings):
        """One life of a worker: restore, take the records, commit."""
        partition = self.restore(options, **settings)
        self.add(partition.take_commit())
        partition.take(records)
        self.add(partition.take_commit())
        return partition


def write():
    committed, records = Committed(), list(events(IN_FIXTURE))
    partition = committed.restore()
    partition.take(records[:600])
    partition.end_input()
    committed.add(partition.take_commit())
    partition.take(records[600:])
    committed.add(partition.take_commit())
    written = {key.decode(): b64encode(value).decode() for key, value in sorted(committed.state.items())}
    (FIXTURES / f"state-v{VERSION}.json").write_text(json.dumps(written, indent=1) + "\n")


if __name__ == "__main__":
    write()
