import random
from collections import Counter

import orjson

from fsh_stream.units import SECOND
from tests.connectors.kafka.days import Day, as_records, market, write_lines
from tests.connectors.kafka.harness import assert_same


def poison_like(key, value):
    """Records that must be refused when they follow this good one, each with its reason."""
    good = orjson.loads(value)

    def changed(**fields):
        return key, orjson.dumps(good | fields)

    return [
        ("undecodable", (key, None)),
        ("undecodable", (key, b"")),
        ("undecodable", (key, b"\xff\xfe\x00binary")),
        ("undecodable", (key, value[:-5])),
        ("undecodable", (key, b'{"ts": NaN, "type": "x"}')),
        ("undecodable", (key, b'{"ts": 1, "type": "\\ud800"}')),
        ("oversize", changed(note="x" * 70_000)),
        ("oversize", (key, b" " * 1_040_000)),
        ("too_deep", (key, b"[" * 30_000 + b"]" * 30_000)),
        ("malformed", (key, b"[1, 2]")),
        ("malformed", (key, b"null")),
        ("malformed", (key, b"{}")),
        ("malformed", changed(ts="yesterday")),
        ("malformed", changed(kind="quote", bid_size="many")),
        ("malformed", changed(symbol=["AMZN"])),
        ("malformed", changed(kind="rumour")),
        ("over_limit", changed(symbol="A" * 500)),
        ("negative_size", changed(kind="quote", bid_price=1, bid_size=-1)),
        ("not_finite", changed(kind="quote", bid_price=1e300, bid_size=1)),
        ("time_out_of_range", changed(ts=2**63 - 1)),
        ("wrong_key", changed(symbol="MSFT")),
        ("wrong_key", (None, value)),
        ("late", changed(ts=good["ts"] - 3_600 * SECOND)),
        ("future", changed(ts="2100-01-01T00:00:00Z")),
        ("future", changed(ts=good["ts"] + 86_400 * SECOND)),
        ("mixed_kinds", (key, orjson.dumps({"ts": good["ts"], "type": "shock"}))),
    ]


def test_poison_changes_no_forecast_and_each_is_a_dead_letter_once(bench, simulated_day):
    chance = random.Random(1)
    rows = [(None, record) for record in simulated_day.records]
    kinds = len(poison_like(*simulated_day.records[0]))
    places = sorted(chance.sample(range(100, len(rows) - 100), 2 * kinds), reverse=True)
    for number, place in enumerate(places):
        rows.insert(place + 1, poison_like(*simulated_day.records[place])[number % kinds])
    bench.create(bench.input, 3)
    half = len(rows) // 2
    origins = bench.send(record for _, record in rows[:half])
    killed = bench.serve()
    killed.wait_until(lambda: any("dead_letters_total" in name for name in killed.metrics()), "a dead letter")
    killed.kill()
    origins += bench.send(record for _, record in rows[half:])
    bench.serve_all().finish()

    assert_same(bench.forecasts(), simulated_day.forecasts)
    letters = bench.dead_letters()
    found = [
        ((int(facts["partition"]), int(facts["offset"])), facts["reason"], (record.key, record.value))
        for record, facts in letters
    ]
    assert sorted(found) == sorted(
        (origin, *row) for origin, row in zip(origins, rows, strict=True) if row[0]
    )
    assert all(facts["topic"] == bench.input and facts["cause"] for _, facts in letters)


def test_late_messages_are_reordered_or_refused_as_in_replay(bench, tmp_path):
    chance = random.Random(2)
    delays = [0] * 10 + [SECOND // 2] * 9 + [30 * SECOND]
    messages = sorted(market(1_500), key=lambda message: message["ts"] + chance.choice(delays))
    path = write_lines(tmp_path / "shuffled.jsonl", messages)
    day = Day([path], tmp_path, "--allow-late", "1s", "--skip-bad-rows")
    bench.create(bench.input)
    bench.send(as_records(messages[:700]))
    first = bench.serve("--allow-late", "1s")
    first.wait_until(lambda: bench.committed() == 700, "the first part")
    first.stop()  # with messages in the reorder buffer
    bench.send(as_records(messages[700:]))
    bench.serve_all("--allow-late", "1s").finish()
    assert_same(bench.forecasts(), day.forecasts)
    reasons = Counter(facts["reason"] for _, facts in bench.dead_letters())
    assert reasons == day.summary["skipped"] and reasons["late"] > 10
