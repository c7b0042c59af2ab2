import numpy as np
import pytest

from fsh_stream import Fit, InputError, fit
from fsh_stream.batch.presets import PRESETS
from fsh_stream.diagnostics import ks_test
from fsh_stream.market import simulated_market
from fsh_stream.model import history as h
from fsh_stream.model.features.basis import new_influence
from fsh_stream.model.simulation import RunawayError, continue_rows, new_dynamics
from tests.core.batch import plain


@pytest.mark.parametrize("name", PRESETS)
def test_each_preset_gives_paths_that_fit_it(name):
    model = Fit.from_preset(name)
    path = model.simulate(events=1500, seed=1)
    assert len(path["time"]) == 1500
    assert np.all(np.diff(path["ts"]) > 0)
    assert ks_test(np.concatenate(list(model.residuals(path, start=0).values()))).p_value > 0.01


def test_a_path_fits_the_plain_equations(truth):
    path, basis = truth.simulate(150, seed=2), truth.config.basis
    data = plain.PlainData(path, basis.shapes, basis.support, 2, 0, 150)
    times, weights = data.nodes(order=4)
    clock = np.cumsum(weights * data.rates(times, truth.upper_bound, truth.weights).sum(axis=1))
    assert ks_test(np.diff(clock[np.searchsorted(times, path["time"]) - 1])).p_value > 0.01


def test_a_fit_to_a_long_path_finds_the_truth(truth):
    fitted = fit(truth.simulate(6000, seed=1), preset="paper-sim")
    for name in ("upper_bound", "weights", "transitions"):
        found = fitted.interval(name)
        assert np.abs((found.mean - getattr(truth, name)) / found.sd).max() < 3.5


def test_states_follow_each_types_matrix_and_set_the_rates():
    weights, transitions = np.zeros((2, 2, 5)), [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]
    weights[0, 1, 0] = weights[1, 0, 0] = -40
    model = Fit.from_parameters(
        [1, 1], weights, transitions, preset="paper-sim", types=["on", "off"], states=["dark", "lit"]
    )
    path = model.simulate(events=6, state="lit")
    assert path["type"].tolist() == ["off", "on"] * 3
    assert path["state"].tolist() == ["dark", "lit"] * 3


def test_a_seed_fixes_the_path(truth):
    one, same, other = (truth.simulate(50, seed=seed)["ts"] for seed in (1, 1, 2))
    assert np.array_equal(one, same)
    assert not np.isin(one, other).any()
    assert 0 < one[0] < one[-1] <= 50 * 10**9


@pytest.mark.parametrize("options", [{"preset": "paper-intc"}, {"time_unit": "ms"}])
@pytest.mark.slow
def test_a_history_is_continued_with_its_influence(options):
    model = fit(Fit.from_preset("paper-intc").simulate(events=1000, seed=1), **options)
    history = {"time": np.linspace(4.93, 5.02, 30), "type": ["0"] * 30, "state": [1] * 30}
    paths = [model.simulate(0.03, history=history, start=5.03, seed=seed)["time"] for seed in range(1500)]
    assert all(5.03 < time <= 5.06 for path in paths for time in path)
    rate = model.intensity(history, np.linspace(5.03, 5.06, 200)).mean.sum(axis=1).mean()
    chance = -np.expm1(-0.03 * rate)
    assert chance > 0.15
    assert np.mean([len(path) > 0 for path in paths]) == pytest.approx(chance, abs=0.04)


def test_a_books_fit_goes_on_from_the_book():
    quotes = simulated_market(2000)
    path = fit(quotes).simulate(events=500, history=quotes)
    assert path["ts"][0] > quotes.records["ts"][-1]
    assert set(path["type"]) == {"bid", "ask"}
    assert 0.2 < np.diff(path["ts"]).mean() / np.diff(quotes.records["ts"]).mean() < 5


@pytest.mark.slow
def test_a_saved_books_fit_keeps_the_moves_that_come_with_other_events():
    saved = fit(simulated_market(2000), scheme="moves").to_bytes()
    path = Fit.from_bytes(saved).simulate(events=1000)
    moves = np.char.startswith(path["type"], "mid")
    assert 0.03 < moves.mean() < 0.2
    assert np.isin(path["ts"][moves], path["ts"][~moves]).all()


@pytest.mark.slow
def test_a_path_draws_marks_by_type_and_holds_the_covariates():
    random = np.random.default_rng(0)
    types, signal = random.integers(0, 2, 3000), np.repeat(np.arange(30) % 2, 100)
    table = {"time": np.cumsum(random.exponential(np.where(np.roll(signal, 1), 0.2, 1.0))), "type": types}
    table |= {"size": np.where(types, 7.1, random.choice([1.1, 2.2], 3000)), "signal": signal}
    fitted = Fit.from_bytes(fit(table, marks="size", covariates="signal").to_bytes())
    path = fitted.simulate(100, history=table, start=table["time"][-1] + 0.1)
    assert set(path["size"][path["type"] == "0"]) == {1.1, 2.2} and set(
        path["size"][path["type"] == "1"]
    ) == {7.1}
    assert len(path["ts"]) == pytest.approx(500, rel=0.25)
    assert len(fitted.simulate(100, history=table, start=table["time"][-150])["ts"]) == pytest.approx(
        100, rel=0.4
    )


def test_a_books_changes_follow_each_other_as_they_did():
    """Here a trade always follows an add, and a cancel a trade, and a size tells whether the gap was long."""
    recorded = np.zeros(300, h.ROW)
    recorded["types"], recorded["flags"] = 1, np.tile([h.ADDED, h.TRADED, h.CANCELLED], 100)
    recorded["ts"] = np.cumsum(gaps := np.tile([10**7, 10**9], 150))
    recorded["book_covariates"][:, 0] = gaps > 10**8
    model = Fit.from_parameters([20], [[[0, 0]]], basis={"shapes": [(1, 1, 0)], "support": 1})._model()
    dynamics = new_dynamics(np.ones((1, 1, 1)), 1, recorded)
    past, random = recorded[:1], np.random.default_rng(0)
    path = continue_rows(model, dynamics, past, new_influence(model.basis), (10**7, 10**12), 300, random)
    assert path["flags"].tolist() == [h.TRADED, h.CANCELLED, h.ADDED] * 100
    gaps, long = np.diff(path["ts"]), path["book_covariates"][1:, 0]
    assert not long[gaps < 3 * 10**7].any() and long[gaps > 3 * 10**8].all()


def test_a_runaway_path_stops_at_the_cap():
    model = Fit.from_parameters([1e4], [[[-8, 3]]], basis={"shapes": [(1, 5, 0)], "support": 0.1})
    with pytest.raises(RunawayError, match="cap of 500 events"):
        model.simulate(1000, max_events=500)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give a duration"),
        ({"duration": 0}, "above 0"),
        ({"duration": 1e12}, "duration"),
        ({"events": -1}, "events must be"),
        ({"events": 5, "seed": -1}, "seed must be"),
        ({"events": 5, "state": 7}, "the state 7 is not one of"),
        ({"events": 5, "start": 7}, "without one"),
        ({"events": 5, "history": {"time": [1], "type": [0], "state": [9]}}, "never saw"),
    ],
)
def test_bad_requests_are_explained(truth, arguments, cause):
    with pytest.raises(InputError, match=cause):
        truth.simulate(**arguments)
