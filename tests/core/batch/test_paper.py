"""The paper's data, against values from an independent implementation with accurate integration."""

import numpy as np
import polars as pl
import pytest

from fsh_stream import Fit, fit

SIM_WEIGHTS = [
    [[1.103, 1.044, 0.374, -0.559, -0.210], [0.670, -0.180, -0.529, 0.472, 1.196]],
    [[0.056, 0.572, 0.922, -0.222, -0.511], [-0.107, -0.531, -0.262, 0.881, 0.606]],
]


@pytest.fixture
def run(data):
    def fit_and_score(name, **options):
        train, test = (pl.read_csv(data / "paper" / f"{name}_{part}.csv") for part in ("train", "test"))
        fitted = fit(train, **options)
        return fitted, fitted.score(test).loglik_per_event

    return fit_and_score


@pytest.mark.parametrize(("span", "tolerance"), [({}, 0.02), ({"start": 0, "end": 2000}, 0.003)])
def test_sim(run, span, tolerance):
    fitted, score = run("sim", preset="paper-sim", **span)
    assert fitted.converged
    assert fitted.weights == pytest.approx(np.array(SIM_WEIGHTS), abs=tolerance)
    assert fitted.upper_bound == pytest.approx([1.943, 2.108], abs=0.003)
    assert score == pytest.approx(-0.5566, abs=0.001)
    assert fitted.transition_counts.tolist() == [[[991, 19], [14, 1681]], [[1212, 11], [15, 1647]]]


def test_gibbs_on_sim_covers_the_truth_and_is_wider_than_mean_field(run, truth):
    sampled, score = run("sim", preset="paper-sim", method="gibbs")
    plain = run("sim", preset="paper-sim")[0].mean_field_sd
    assert sampled.converged
    for name in ("upper_bound", "weights"):
        _, sd, low, high = sampled.interval(name, 0.99)
        assert ((low < getattr(truth, name)) & (getattr(truth, name) < high)).all()
        assert (sd > 1.2 * getattr(plain, name)).all()
    assert (np.abs(sampled.upper_bound - [1.955, 2.111]) < [0.053, 0.043]).all()
    assert score == pytest.approx(-0.5566, abs=0.015)


def test_the_published_sce_score_is_an_unconverged_fit(run):
    early, early_score = run("as_published/sce", preset="paper-sce", sweeps=200)
    final, final_score = run("as_published/sce", preset="paper-sce")
    assert early_score == pytest.approx(-2.60, abs=0.015)
    assert np.diff(early.elbo_path).min() > 0
    assert (early.converged, final.converged) == (False, True)
    assert final.elbo > early.elbo + 100
    assert final_score == pytest.approx(-3.0, abs=0.05)


def test_intc_as_published(run):
    fitted, score = run("as_published/intc", preset="paper-intc")
    assert fitted.converged
    assert fitted.upper_bound == pytest.approx([25.05, 24.86], abs=0.02)
    assert score == pytest.approx(1.126, abs=0.002)


@pytest.mark.parametrize(
    ("name", "unit", "target"),
    [("intc", "ms", 1.391), ("intc", "s", 1.391), ("sce", "d", -2.42), ("sce", "s", -2.42)],
)
def test_the_defaults_beat_the_paper(run, name, unit, target):
    fitted, score = run(name, time_unit=unit)
    assert fitted.converged
    assert score > target


@pytest.mark.parametrize("name", ["sce", "intc"])
def test_the_presets_parameters_are_the_fit_to_the_training_data(run, name):
    fitted, stored = run(name, preset=f"paper-{name}")[0], Fit.from_preset(f"paper-{name}")
    assert stored.weights == pytest.approx(fitted.weights, abs=0.015)
    assert stored.upper_bound == pytest.approx(fitted.upper_bound, rel=0.01)
    assert stored.transitions == pytest.approx(fitted.transitions, abs=0.001)
