import pytest

from tests.connectors.replay.conftest import cli  # noqa: F401
from tests.connectors.replay.markets import merged, quotes, write


@pytest.fixture(scope="session")
def client():
    """Two workers of one thread, each a process, on loopback only."""
    from distributed import Client

    from benchmarks.cluster import loopback_cluster

    with loopback_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def days(cli):  # noqa: F811
    """Three days. A has files of its own, and B and C share theirs, in which C starts on the second day."""
    for day in range(3):
        write(f"days/a{2 - day}.jsonl", quotes("A", day, day, 500))
        shared = [quotes("B", 3 + day, day, 300), quotes("C", 6 + day, day, 300)]
        write(f"days/bc{day}.jsonl", merged(*shared[: day + 1]))
    return "days"
