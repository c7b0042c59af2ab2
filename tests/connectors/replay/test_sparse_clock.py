from pathlib import Path

import numpy as np
import polars as pl
import pytest


@pytest.fixture
def catalogue(cli):
    """150 events, about two hours apart."""
    times = np.cumsum(np.random.default_rng(0).exponential(7200, 150))
    Path("quakes.csv").write_text("\n".join(["time", *map(str, times.round(3))]))
    return times


def test_sparse_events_get_a_clock_and_a_horizon_of_their_own(cli, catalogue):
    ended = cli("replay quakes.csv --out f.csv")
    assert "--every 1h --horizon 1h" in ended.err and "pass --every 1s" in ended.err
    forecasts = pl.read_csv("f.csv")
    assert len(forecasts) == pytest.approx(np.ptp(catalogue) / 3600, abs=2)
    assert 0.2 < forecasts["p_any_1h"][-100:].mean() < 0.6


def test_a_clock_that_the_user_chose_stays(cli, catalogue):
    assert "--horizon 1h would suit" in cli("replay quakes.csv --every 1d --out f.csv").err
    assert "p_any_1s" in pl.read_csv("f.csv").columns
    for flags in ("--every 1d --horizon 1s --out f.csv", "--json"):
        assert "apart" not in cli(f"replay quakes.csv {flags}").err


@pytest.mark.slow
def test_a_checkpointed_run_is_only_warned(cli, catalogue):
    assert "--every 1h would write" in cli("replay quakes.csv --checkpoint run.fsh --out f.parquet").err
    assert len(pl.read_parquet("f.parquet")) > 100_000
