"""The parts of kafka-python that are not documented. After a failure here, mend kafka/library.py."""

import socketserver
import threading
from contextlib import closing, suppress

import pytest

from fsh_connectors.kafka.clients import confirm
from fsh_connectors.kafka.library import errors, kafka, lost_connection, murmur2, send_many


def test_the_hash_is_that_of_kafkas_java_client():
    assert murmur2(b"foobar") == -790332482 % 2**32


def test_the_log_still_tells_why_a_connection_ended(caplog):
    with socketserver.TCPServer(("127.0.0.1", 0), socketserver.BaseRequestHandler) as hangs_up:
        threading.Thread(target=hangs_up.serve_forever, args=[0.01], daemon=True).start()
        address = f"127.0.0.1:{hangs_up.server_address[1]}"
        for _ in range(100):
            with suppress(errors.KafkaError):
                kafka.KafkaAdminClient(bootstrap_servers=address, client_id="ours", bootstrap_timeout_ms=200)
            lost = [one for one in map(lost_connection, caplog.records) if one and one.client_id == "ours"]
            if lost:
                break
        hangs_up.shutdown()
    assert lost, "kafka-python no longer logs a lost connection with the connection and the error"
    assert not lost[0].during_login


def test_a_batch_that_fails_before_it_is_sent_is_not_confirmed(bench):
    bench.create(bench.input)
    with closing(bench.clients.producer(linger_ms=60_000)) as producer:
        futures = send_many(producer, bench.input, 0, None, [b"one", b"two"], [])
        producer._accumulator.abort_undrained_batches(errors.KafkaTimeoutError("expired"))
        with pytest.raises(errors.KafkaTimeoutError, match="expired"):
            confirm(producer, futures)
