import pytest

from fsh_stream import Fit, fit


@pytest.fixture(scope="session")
def truth():
    return Fit.from_preset("paper-sim")


@pytest.fixture(scope="session")
def table(truth):
    """About 1,100 events from 0 to 400, in both states."""
    return {name: column for name, column in truth.simulate(400, seed=3).items() if name != "ts"}


@pytest.fixture(scope="session")
def fitted(table):
    return fit(table, preset="paper-sim", start=0, end=400)
