"""Publish a simulated market, serve it, read the forecasts, and compare them with a replay.

It starts a broker of its own, unless FSH_KAFKA names one.
"""

import json
import shlex
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

from fsh_connectors.kafka.broker import LocalBrokerError, any_broker
from fsh_stream.market import simulated_market

EVENTS = 10_000
READER = str(Path(__file__).resolve().with_name("kafka_reader.py"))
PROGRAMS = {"fsh-stream": ["-m", "fsh_connectors.cli"], "kafka_reader.py": [READER]}


def run(line: str, folder: str) -> str:
    """Show a command line, run it, and give its output."""
    print(f"\n$ {line}", flush=True)
    program, *arguments = shlex.split(line)
    command = [sys.executable, *PROGRAMS[program], *arguments]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def demo(address: str, folder: str) -> None:
    lines = [json.dumps(message | {"symbol": "SIM"}) for message in simulated_market(EVENTS).to_dicts()]
    Path(folder, "market.jsonl").write_text("\n".join(lines) + "\n")
    group = f"demo-{uuid.uuid4().hex[:6]}"
    broker, quotes, forecasts = f"--bootstrap {address}", f"{group}-quotes", f"{group}-forecasts"

    print(run(f"fsh-stream publish market.jsonl {broker} --topic {quotes}", folder), end="")
    topics = f"--input-topic {quotes} --output-topic {forecasts}"
    print(run(f"fsh-stream serve {broker} {topics} --group {group} --exit-when-idle 1s", folder), end="")

    replayed = run("fsh-stream replay market.jsonl --out -", folder).splitlines()
    read = f"kafka_reader.py {broker} --topic {forecasts} --count {len(replayed)}"
    print("...", *run(read, folder).splitlines()[-5:], sep="\n")
    if run(f"{read} --raw", folder).splitlines() != replayed:
        sys.exit("The service's forecasts differ from the replay's.")
    print(f"The service's {len(replayed):,} forecasts are the replay's, byte for byte.")


def main() -> None:
    print("Finding a broker; the first run fetches Kafka with Maven.", flush=True)
    try:
        with any_broker() as address, tempfile.TemporaryDirectory() as folder:
            demo(address, folder)
    except (LocalBrokerError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
