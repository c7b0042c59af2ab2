"""A real schema registry on 127.0.0.1: Apicurio Registry in memory, through its Confluent-compatible API."""

import subprocess
import tarfile
import tempfile
from contextlib import contextmanager
from pathlib import Path

from fsh_connectors.kafka.broker import HOST, JAVA_OPTIONS, cache_folder, free_ports
from tests.connectors.kafka.harness import wait_until

NAME, VERSION = "apicurio-registry-app", "2.3.1.Final"


def _fetch():
    home = cache_folder() / f"{NAME}-{VERSION}"
    if not home.is_dir():
        home.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=home.parent) as scratch:
            copy = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"
            artifact = f"-Dartifact=io.apicurio:{NAME}:{VERSION}:tar.gz:all"
            subprocess.run(
                ["mvn", "-B", "-q", copy, artifact, "-DoutputDirectory=."], cwd=scratch, check=True
            )
            with tarfile.open(next(Path(scratch).glob("*.tar.gz"))) as archive:
                archive.extractall(Path(scratch, "unpacked"))
            Path(scratch, "unpacked").rename(home)
    return home / f"{NAME}-{VERSION}-runner.jar"


@contextmanager
def running_registry(folder):
    """Gives its URL."""
    (port,), log = free_ports(1), folder / "registry.log"
    command = [
        "java",
        *JAVA_OPTIONS,
        f"-Dquarkus.http.host={HOST}",
        f"-Dquarkus.http.port={port}",
        "-jar",
        _fetch(),
    ]
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        wait_until(lambda: process.poll() is not None or "Listening on" in log.read_text(), "the registry")
        assert process.poll() is None, log.read_text()
        yield f"http://{HOST}:{port}/apis/ccompat/v6"
    finally:
        process.kill()
        process.wait()
