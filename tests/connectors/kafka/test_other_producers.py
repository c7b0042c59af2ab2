"""What an operator's own producers do: other hashes, other units, more partitions, open transactions."""

import json
from collections import Counter

import pytest

from fsh_connectors.kafka.partitioners import partition_for
from tests.connectors.kafka.days import Day, as_records, market, write_lines
from tests.connectors.kafka.harness import PATIENCE, assert_same

SYMBOLS = ("AAPL", "AMZN", "GOOG", "INTC", "MSFT", "TSLA")
HISTORY, LIVE = 300, 200  # messages of each symbol


@pytest.fixture(scope="module")
def books():
    return {name: market(HISTORY + LIVE, name, seed)[: HISTORY + LIVE] for seed, name in enumerate(SYMBOLS)}


@pytest.fixture(scope="module")
def whole(books, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return Day([write_lines(folder / "whole.jsonl", part(books))], folder)


def part(books, start=0, end=None):
    return [message for messages in books.values() for message in messages[start:end]]


def is_stray(symbol, partitions):
    return len({partition_for(symbol.encode(), partitions, name) for name in ("murmur2", "crc32")}) == 2


def test_the_partitioners_are_librdkafkas(bench):
    bench.create(bench.input, 7)
    records = [(f"S{number}é".encode(), b"") for number in range(100)]
    for name, producer in (("murmur2", bench.producer), ("crc32", bench.new_producer())):
        places = bench.send(records, producer)
        assert [number for number, _ in places] == [partition_for(key, 7, name) for key, _ in records]


@pytest.mark.parametrize("backlog", [False, True], ids=["two workers, live", "one backlog"])
def test_a_symbol_in_a_second_partition_gets_no_second_model(bench, books, whole, tmp_path, backlog):
    strays = [symbol for symbol in SYMBOLS if is_stray(symbol, 4)]
    assert 2 < len(strays) < len(SYMBOLS)
    bench.create(bench.input, 4)
    workers = [] if backlog else [bench.serve(), bench.serve()]
    for worker in workers:
        worker.wait_for_partitions(2)
    bench.publish(write_lines(tmp_path / "history.jsonl", part(books, 0, HISTORY))).finish()
    bench.send(as_records(part(books, HISTORY)), bench.new_producer())
    workers = workers or [bench.serve()]
    workers[0].wait_until(lambda: bench.committed() == len(whole.records), "the end of the input")

    expected = {
        symbol: [
            line
            for line in lines
            if symbol not in strays or json.loads(line)["ts"] < books[symbol][HISTORY - 1]["ts"]
        ]
        for symbol, lines in whole.forecasts.items()
    }
    assert_same(bench.forecasts(), expected)
    letters = bench.dead_letters()
    assert Counter(record.key.decode() for record, _ in letters) == dict.fromkeys(strays, LIVE)
    for _, facts in letters:
        assert facts["reason"] == "wrong_partition"
        assert "(crc32 partitioner)" in facts["cause"] and "partitioner=murmur2_random" in facts["cause"]
    assert "wrong_partition" in "".join(worker.log for worker in workers)


@pytest.mark.parametrize("cure", ["publish", "repartition"])
def test_history_and_live_data_can_be_brought_together(bench, books, whole, tmp_path, cure):
    history = write_lines(tmp_path / "history.jsonl", part(books, 0, HISTORY))
    bench.publish(history, "--partitions", 4, *(["--partitioner", "crc32"] * (cure == "publish"))).finish()
    bench.send(as_records(part(books, HISTORY)), bench.new_producer())
    if cure == "repartition":
        bench.serve("--repartition", "crc32").finish()
    assert bench.serve_all().result()["dead_letters"] == {}
    assert_same(bench.forecasts(), whole.forecasts)


def test_times_in_coarser_units_give_the_forecasts_of_their_file(bench, tmp_path):
    units = {"S": 10**9, "MS": 10**6, "US": 10**3, "NS": 1}
    exact, coarse = [], []
    for symbol, unit in units.items():
        for row, message in enumerate(market(300, symbol)):
            ts = message["ts"] // unit
            exact.append(message | {"ts": ts * unit})
            coarse.append(message | {"ts": str(ts) if row % 2 else ts})
    day = Day([write_lines(tmp_path / "exact.jsonl", exact)], tmp_path)
    bench.create(bench.input)
    bench.send(as_records(coarse))
    worker = bench.serve_all()
    assert worker.result()["dead_letters"] == {}
    assert_same(bench.forecasts(), day.forecasts)
    assert all(f"ts is read as {unit} since 1970" in worker.log for unit in ("s", "ms", "us"))


def test_added_partitions_stop_the_worker_and_the_models_can_follow(bench, books, whole):
    def send(start, end):
        bench.send(as_records(part(books, start, end)), bench.new_producer())

    moves = [[partition_for(symbol.encode(), count, "crc32") for count in (2, 3)] for symbol in SYMBOLS]
    assert any(old != new < 2 for old, new in moves) and any(new == 2 for _, new in moves)
    bench.create(bench.input, 2)
    worker = bench.serve("--session-timeout", "5m")
    send(0, 250)
    worker.wait_for_messages(250 * len(SYMBOLS))
    worker.freeze()  # so that it wakes to symbols in the wrong partitions, behind their unread records
    send(250, 300)
    bench.grow(3)
    send(300, 400)
    worker.wake()
    assert "has grown from 2 to 3 partitions" in worker.error() and "--repartition crc32" in worker.log
    assert "has grown from 2 to 3" in bench.serve().error()

    bench.serve("--repartition", "crc32").finish()
    send(400, None)
    bench.serve_all().finish()
    assert_same(bench.forecasts(), whole.forecasts)
    assert bench.dead_letters() == []


def test_an_idle_worker_notices_added_partitions(bench):
    bench.create(bench.input)
    worker = bench.serve()
    worker.wait_for_phase()
    bench.grow(2)
    assert "has grown from 1 to 2 partitions" in worker.error()


def test_a_second_worker_under_other_options_is_refused_and_the_group_goes_on(bench, whole):
    bench.create(bench.input, 4)
    first = bench.serve()
    first.wait_for_phase()
    assert "horizon is 1s, not 10s" in bench.serve("--horizon", "10s").error()
    assert first.log.count("Serving partitions") == 1
    same = bench.serve("--horizon", "1000ms")
    same.wait_for_partitions(2)
    for worker in (first, same):
        worker.stop()
    assert "horizon is 1s, not 10s" in bench.serve("--horizon", "10s").error()
    bench.send(whole.records)
    bench.serve_all().finish()
    assert_same(bench.forecasts(), whole.forecasts)


def test_lag_shows_during_a_restore_and_behind_an_open_transaction(bench, small_day):
    records = small_day.records
    bench.create(bench.input)
    bench.send(records[:100])
    upstream = bench.new_producer(transactional_id=bench.group, transaction_timeout_ms=600_000)
    upstream.init_transactions(PATIENCE)
    upstream.begin_transaction()
    bench.send(records[100:], upstream)
    gate = bench.folder / "restore-may-end"
    worker = bench.serve(program=("-m", "tests.connectors.kafka.slow_restore", gate))
    worker.wait_until(lambda: worker.metrics().get("fsh_lag_records:0") == len(records), "the lag")
    worker.wait_for_phase("restoring")
    gate.touch()
    worker.wait_until(lambda: worker.metrics()["fsh_lag_records:0"] == len(records) - 100, "the lag")
    upstream.commit_transaction(PATIENCE)
    worker.wait_until(lambda: worker.metrics()["fsh_lag_records:0"] == 0, "no lag")
    worker.wait_for_messages(len(records))


def test_a_stream_with_no_key_and_no_symbol_is_whole_or_refused(bench, tmp_path):
    messages = market(300)
    for message in messages:
        del message["symbol"]
    day = Day([write_lines(tmp_path / "nameless.jsonl", messages)], tmp_path)
    bench.create(bench.input, 2)
    bench.create(bench.output, 2, cleanup_policy="compact")
    bench.create(bench.dead, cleanup_policy="compact")
    for number in (0, 1):
        bench.send(
            [(None, json.dumps(message).encode()) for message in messages[number::2]], partition=number
        )
    bench.send([(None, b"poison")])
    bench.publish(*day.files).finish()
    assert bench.serve_all().result()["dead_letters"] == {"undecodable": 1, "wrong_key": len(messages)}
    assert_same(bench.forecasts(), day.forecasts)
    assert len({record.key for record, _ in bench.dead_letters()}) == len(messages) + 1
