"""Read forecasts from Kafka, as a trading program would. It needs only kafka-python.

python examples/kafka_reader.py --bootstrap 127.0.0.1:9092 --topic forecasts
"""

import argparse
import json
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import islice

from kafka import KafkaConsumer


def describe(forecast: dict) -> str:
    moment = datetime.fromtimestamp(forecast["ts"] // 10**9, UTC)
    rates = "  ".join(f"{name} {rate:7.3f}" for name, rate in forecast["intensity"].items())
    chances = "  ".join(
        f"P(any in {horizon['seconds']:g}s) {horizon['p_any']:.2f}" for horizon in forecast["horizons"]
    )
    note = "  heartbeat" if forecast.get("heartbeat") else "" if forecast["warm"] else "  warming up"
    return f"{moment:%Y-%m-%d %H:%M:%S}  {forecast.get('symbol') or '-'}  {rates}  {chances}{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Print the forecasts in a topic, from its start.")
    parser.add_argument("--bootstrap", default="127.0.0.1:9092")
    parser.add_argument("--topic", default="forecasts")
    parser.add_argument("--count", type=int, help="stop after this many (default: at Ctrl-C)")
    parser.add_argument("--raw", action="store_true", help="print the JSON as it is")
    arguments = parser.parse_args()
    consumer = KafkaConsumer(
        arguments.topic,
        bootstrap_servers=arguments.bootstrap,
        # Without this, a reader also sees forecasts that a crashed worker wrote and never committed.
        isolation_level="read_committed",
        auto_offset_reset="earliest",
    )
    with closing(consumer), suppress(KeyboardInterrupt):
        for record in islice(consumer, arguments.count):
            print(record.value.decode() if arguments.raw else describe(json.loads(record.value)), flush=True)


if __name__ == "__main__":
    main()
