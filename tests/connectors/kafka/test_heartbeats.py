from types import SimpleNamespace

from fsh_connectors.kafka import heartbeats
from fsh_connectors.stream import SymbolStream
from fsh_stream import Processor
from fsh_stream.config import Config
from fsh_stream.market import simulated_market
from fsh_stream.units import SECOND


def test_a_heartbeat_sees_the_reorder_buffer_changes_nothing_and_ends_with_the_session(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(heartbeats, "time", clock)
    config, messages = Config(time_unit="ms", max_gap="1m"), simulated_market(300)
    stream, whole = SymbolStream(config, messages.symbol, 5 * SECOND), Processor.from_config(config)
    stream.push(messages)
    whole.learn_many(messages)
    before, beats = stream.to_bytes(), heartbeats.Heartbeats(1.0)
    beats.note_message(stream.symbol)

    def due(now):
        clock.now = now
        return [forecast for _, forecast in beats.due({stream.symbol: stream}, ())]

    assert stream.held and due(0.5) == []
    assert due(2) == [whole.predict_one(whole.last_ts + 2 * SECOND).to_dict() | {"heartbeat": True}]
    assert due(2.5) == [] and len(due(3)) == 1 and due(61) == []
    assert stream.to_bytes() == before
