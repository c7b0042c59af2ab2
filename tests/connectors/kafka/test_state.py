"""The state topic's records restore a partition exactly, wherever it was cut off."""

import json
import random
from base64 import b64decode

import pytest
import zstandard

from fsh_connectors.kafka import partition as partition_module
from fsh_connectors.kafka import state as state_module
from fsh_stream.errors import CheckpointError
from fsh_stream.messages.batch import Messages
from fsh_stream.storage import envelope
from tests.connectors.kafka.harness import assert_same
from tests.connectors.kafka.state_fixture import CONFIG, FIXTURE, IN_FIXTURE, OPTIONS, Committed, events

RECORDS = list(events(1_500))


@pytest.fixture(scope="module")
def expected():
    """Each symbol through a stream of its own, in one piece."""
    found = {}
    for key in (b"A", b"B"):
        stream, tables = OPTIONS.stream(key.decode()), []
        messages = Messages.from_dicts(json.loads(record.value) for record in RECORDS if record.key == key)
        assert stream.push(messages, tables.append) == []
        stream.flush(tables.append)
        found[key] = [row for table in tables for row in table.to_dicts()]
    return found


@pytest.fixture
def stored():
    return {key.encode(): b64decode(value) for key, value in json.loads(FIXTURE.read_text()).items()}


def parsed(committed):
    return {key: list(map(json.loads, lines)) for key, lines in committed.forecasts.items()}


class Crash(Exception):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_crash_before_or_after_any_commit_changes_no_forecast(expected, monkeypatch, seed):
    monkeypatch.setattr(state_module, "SNAPSHOT_MESSAGES", 150)
    monkeypatch.setattr(state_module, "SNAPSHOT_ENTRIES", 6)
    monkeypatch.setattr(partition_module, "MAX_FORECASTS_PER_COMMIT", 30)
    chance, committed, crashes = random.Random(seed), Committed(), 0

    def commit(what):
        if chance.random() < 0.1:
            raise Crash
        committed.add(what)
        if chance.random() < 0.1:
            raise Crash

    while True:
        partition = committed.restore()
        partition.send_ahead = commit
        try:
            while partition.offset < len(RECORDS):
                partition.take(RECORDS[partition.offset :][: chance.choice([1, 5, 30, 100])])
                commit(partition.take_commit())
            partition.end_input()
            commit(partition.take_commit())
            break
        except Crash:
            crashes += 1
    assert crashes > 3
    assert_same(parsed(committed), expected)
    assert sum(key.startswith(b"journal/") for key in committed.state) <= 8


def test_a_saved_fit_warms_only_the_symbols_that_are_new(stored):
    start = Committed(stored).restore().state.streams["A"].processor.posterior

    def forecasts(first, second):
        committed = Committed()
        for fit, records in ((first, RECORDS[:50]), (second, RECORDS[50:100])):
            partition = committed.restore(OPTIONS._replace(start=fit))
            partition.take(records)
            committed.add(partition.take_commit())
        return parsed(committed)[b"A"]

    warm, cold = forecasts(start, start), forecasts(None, None)
    assert all(row["warm"] for row in warm) and not any(row["warm"] for row in cold)
    assert forecasts(start, None) == warm and forecasts(None, start) == cold


def test_a_small_commit_writes_little(stored):
    partition = Committed(stored).restore()
    partition.take(RECORDS[IN_FIXTURE:700])
    partition.take_commit()
    partition.take(RECORDS[700:704])
    written = [record for record in partition.take_commit().records if record.topic.endswith("state")]
    assert {record.key.partition(b"/")[0] for record in written} == {b"journal", b"position#0"}
    assert sum(len(record.value) for record in written) < 1_500


def test_the_stored_format_opens_and_goes_on(stored, expected):
    kinds = {key.partition(b"/")[0] for key in stored}
    assert kinds == {b"options#0", b"position#0", b"journal", b"snapshot", b"waiting"}
    committed = Committed(stored)
    partition = committed.restore()
    assert partition.offset == IN_FIXTURE
    partition.take(RECORDS[IN_FIXTURE:])
    partition.end_input()
    committed.add(partition.take_commit())
    for key, rows in parsed(committed).items():
        assert [row["ts"] for row in rows] == [row["ts"] for row in expected[key][-len(rows) :]]
        assert all(row["warm"] for row in rows) and rows[-1]["model_version"] > rows[0]["model_version"]
    assert [stream.summary()["messages"] for stream in partition.state.streams.values()] == [750, 750]


def test_state_that_cannot_be_trusted_is_refused(stored):
    def refusal(state, options=OPTIONS):
        with pytest.raises(CheckpointError) as raised:
            Committed({key: value for key, value in state.items() if value}).restore(options)
        return str(raised.value)

    newer = zstandard.compress(envelope.pack("service state", 2, {}, {}))
    assert "format version 2, newer than this release" in refusal(stored | {b"options#0": newer})
    other = OPTIONS._replace(config=CONFIG.model_copy(update={"window": 300}), allow_late_ns=0)
    assert "window is 200, not 300; allow_late is 1s, not 0" in refusal(stored, other)
    for key, value in stored.items():
        middle = len(value) // 2
        assert refusal(stored | {key: value[:middle] + bytes([value[middle] ^ 0x55]) + value[middle + 1 :]})
        assert refusal(stored | {key: value[:middle]})
        assert refusal(stored | {key: None})
