"""Real workers and clients on a real broker. Every wait is for a condition, with a generous bound."""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
import uuid
from collections import defaultdict
from contextlib import closing, suppress
from functools import cached_property
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from fsh_connectors.kafka.clients import Clients, close_all, confirm, partition_for
from fsh_connectors.kafka.library import errors, kafka
from fsh_connectors.kafka.settings import Connection
from fsh_connectors.kafka.topics import Topics
from tests.conftest import ROOT

logging.getLogger(__name__).addHandler(logging.NullHandler())

PATIENCE = 240  # seconds; a first run also compiles the kernels
PASSWORD = "not-in-any-log-7391"
FSH_STREAM = ("-m", "fsh_connectors.cli")


def wait_until(condition, what, pause=0.05):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return result


def by_symbol(lines):
    found = defaultdict(list)
    for line in lines:
        found[json.loads(line).get("symbol")].append(line)
    return dict(found)


def assert_same(found, expected):
    """Byte for byte, in each symbol's order. Names the first difference, since the lists are long."""
    assert expected and found.keys() == expected.keys()
    for symbol, lines in expected.items():
        for row, (ours, theirs) in enumerate(zip(found[symbol], lines, strict=False)):
            assert ours == theirs, f"forecast {row} of {symbol} is\n{ours}, not\n{theirs}"
        counts = len(found[symbol]), len(lines)
        assert counts[0] == counts[1], symbol


class Program:
    """A Python process whose output goes to files."""

    def __init__(self, folder, arguments, environment=None):
        name = uuid.uuid4().hex[:8]
        self._out, self._log = folder / f"{name}.out", folder / f"{name}.log"
        paths = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "connectors")])}
        with self._out.open("wb") as out, self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                env=os.environ | paths | (environment or {}),
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
            )

    @property
    def output(self):
        return self._out.read_text()

    @property
    def log(self):
        return self._log.read_text()

    def finish(self):
        assert self.process.wait(PATIENCE) == 0, self.log
        return self.output

    def result(self):
        return json.loads(self.finish())

    def error(self):
        """The one message that it fails with."""
        assert self.process.wait(PATIENCE) == 2, self.log
        assert "Traceback" not in self.log and self.log.count("error: ") == 1 and not self.output
        return self.log.splitlines()[-1]

    def stop(self):
        self.process.terminate()
        return self.result()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Worker(Program):
    def wait_until(self, condition, what):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        return wait_until(holds, what)

    def get(self, route):
        address = self.wait_until(lambda: re.search(r"http://127\.0\.0\.1:\d+", self.log), "its address")[0]
        try:
            with build_opener(ProxyHandler({})).open(address + route, timeout=PATIENCE) as reply:
                return reply.status, reply.read().decode()
        except HTTPError as error:
            return error.code, error.read().decode()

    def metrics(self):
        """By name, with any label's value after a colon."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        samples = [sample for family in families for sample in family.samples]
        return {":".join([sample.name, *sample.labels.values()]): sample.value for sample in samples}

    def wait_for_messages(self, count):
        """Until it has committed that many in all."""
        self.wait_until(lambda: self.metrics()["fsh_messages_total"] >= count, f"{count} messages")

    def wait_for_work(self):
        """Until it has committed more messages. Only for input that keeps coming."""
        self.wait_for_messages(self.metrics()["fsh_messages_total"] + 1)

    def wait_for_symbols(self, count):
        self.wait_until(lambda: self.metrics()["fsh_symbols"] == count, f"{count} symbols")

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def wake(self):
        self.process.send_signal(signal.SIGCONT)


class Bench:
    """One test's topics, group and processes."""

    def __init__(self, address, folder):
        self.address, self.folder = address, folder
        self.group = f"fsh-test-{uuid.uuid4().hex[:10]}"
        self.input, self.output = f"{self.group}-in", f"{self.group}-out"
        self.state, self.dead = f"{self.group}-{self.input}-state", f"{self.output}-dead-letters"
        self.clients = Clients(Connection(bootstrap=address, broker_timeout=f"{PATIENCE}s"))
        self.admin = self.clients.admin()
        self.partitions = 1
        self._programs = []

    def __enter__(self):
        return self

    def __exit__(self, *raised):
        for program in self._programs:
            program.kill()
            logging.getLogger(__name__).warning(program.log)  # pytest shows it if the test failed
        with suppress(errors.KafkaError):
            ours = [name for name in self.admin.list_topics() if name.startswith(self.group)]
            self.admin.delete_topics(ours, raise_errors=False)
        close_all(self.admin.close, *([self.producer.close] if "producer" in vars(self) else []))

    @cached_property
    def producer(self):
        return self.clients.producer(linger_ms=20)

    def create(self, topic, partitions=1, **settings):
        settings = {name.replace("_", "."): value for name, value in settings.items()}
        Topics(self.clients, self.admin).ensure(topic, partitions, settings)
        if topic == self.input:
            self.partitions = partitions

    def run(self, *arguments, environment=None, kind=Program):
        self._programs.append(kind(self.folder, arguments, environment))
        return self._programs[-1]

    def publish(self, *arguments, environment=None):
        flags = ("--bootstrap", self.address, "--topic", self.input, "--json")
        return self.run(*FSH_STREAM, "publish", *flags, *arguments, environment=environment)

    def serve(self, *arguments, environment=None, program=FSH_STREAM):
        flags = ("--bootstrap", self.address, "--group", self.group, "--metrics-port", 0, "--json")
        topics = ("--input-topic", self.input, "--output-topic", self.output)
        return self.run(*program, "serve", *flags, *topics, *arguments, environment=environment, kind=Worker)

    def serve_all(self, *arguments, **options):
        return self.serve("--exit-when-idle", "200ms", *arguments, **options)

    def send(self, records, producer=None):
        """Pairs of key and value. Gives the place of each: its partition and offset."""
        producer = producer or self.producer
        futures = [
            producer.send(self.input, value, key, partition=partition_for(key, self.partitions))
            for key, value in records
        ]
        self.clients.with_timeout(lambda: confirm(producer, futures))
        return [(future.value.partition, future.value.offset) for future in futures]

    def _ends(self, topic, isolation):
        count = len(self.admin.describe_topics([topic])[0]["partitions"])
        with closing(self.clients.consumer(isolation_level=isolation)) as consumer:
            return consumer.end_offsets([kafka.TopicPartition(topic, number) for number in range(count)])

    def has_undecided_records(self, topic):
        return self._ends(topic, "read_committed") != self._ends(topic, "read_uncommitted")

    def read(self, topic):
        """With read_committed."""
        ends = self._ends(topic, "read_uncommitted")
        records = []
        with closing(
            self.clients.consumer(auto_offset_reset="earliest", max_poll_records=50_000)
        ) as consumer:
            consumer.assign(list(ends))

            def read_to_the_end():
                records.extend(record for batch in consumer.poll(50).values() for record in batch)
                return all(consumer.position(where) >= end for where, end in ends.items())

            wait_until(read_to_the_end, f"the end of {topic}", pause=0)
        return records

    def forecasts(self):
        return by_symbol(record.value for record in self.read(self.output))

    def dead_letters(self):
        return [
            (record, {name: value.decode() for name, value in record.headers})
            for record in self.read(self.dead)
        ]

    def committed(self):
        """The group's input offsets, in sum."""
        with closing(self.clients.consumer(group_id=self.group, isolation_level="read_uncommitted")) as group:
            everywhere = [kafka.TopicPartition(self.input, number) for number in range(self.partitions)]
            return sum(group.committed(where, timeout_ms=PATIENCE * 1000) or 0 for where in everywhere)
