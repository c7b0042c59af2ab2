import numpy as np
import pytest

from benchmarks.branching import BACKGROUND, MATRIX, linear_hawkes
from fsh_stream import Fit, InputError, Processor, fit
from fsh_stream.model.branching import direct_offspring
from fsh_stream.model.posterior import Posterior


@pytest.fixture(scope="module")
def table():
    return linear_hawkes(15_000, seed=0)


@pytest.mark.slow
def test_a_fit_recovers_a_linear_process(table):
    fitted = fit(table)
    found = fitted.branching()
    assert found.mean == pytest.approx(MATRIX, abs=0.08)
    assert found.background == pytest.approx(BACKGROUND, rel=0.25)
    assert ((found.low < found.mean) & (found.mean < found.high) & (found.high - found.low < 0.2)).all()
    assert np.array_equal(Fit.from_bytes(fitted.to_bytes()).branching().mean, found.mean)


@pytest.mark.slow
def test_a_processors_posterior_recovers_it_too_in_its_time_unit(table):
    processor = Processor(types=[0, 1], time_unit="m")
    processor.learn_many(table)
    found = Processor.from_bytes(processor.to_bytes()).posterior.branching()
    assert found.mean == pytest.approx(MATRIX, abs=0.08)
    assert found.background == pytest.approx(BACKGROUND, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"preset": "paper-sim"}])
def test_offspring_match_the_plain_integral_with_and_without_each_event(options):
    whole = Fit.from_preset("paper-sim").simulate(120, seed=1)
    table = {name: whole[name] for name in ("time", "type")}
    fitted, end = fit(table, start=0, **options), table["time"][-1]
    grid = np.linspace(0, end, 12_000)
    rates, added = fitted.intensity(table, grid).mean, [[], []]
    for row in range(1, len(table["time"]), 2):
        without = fitted.intensity(
            {name: np.delete(column, row) for name, column in table.items()}, grid
        ).mean
        added[int(table["type"][row])].append((rates - without).mean(axis=0) * end)
    plain = np.transpose([np.mean(own, axis=0) for own in added])
    found = direct_offspring(fitted, fitted.training, np.array([end]), [0, 1])
    assert found.mean[..., 0] == pytest.approx(plain, abs=0.06)
    assert np.abs(plain).max() > 0.12


@pytest.mark.slow
def test_known_parameters_are_measured_on_a_path_of_their_own():
    """So far below its bound the rate is exp(activation), and a small weight w adds w x rate events."""
    model = Fit.from_parameters([1000], [[[-np.log(1000), 0.1]]], basis={"shapes": [(1, 1, 0)], "support": 1})
    rate = 1 / np.diff(model.simulate(events=20_000)["time"]).mean()
    assert model.branching().mean[0, 0] == pytest.approx(rate * (1 - np.exp(-0.1)) * np.exp(0.1), rel=0.1)


def test_a_type_with_no_events_adds_nothing_known():
    fitted = fit(linear_hawkes(300, seed=1), types=[0, 1, "rare"])
    found = fitted.branching()
    assert np.isnan(found.mean[:, 2]).all() and not found.mean[2, :2].any() and found.background[2] == 0
    assert (found.high - found.low)[:2, :2].min() > 0.2  # 300 events tell little
    with pytest.raises(InputError, match="comes with none"):
        Posterior.from_parts(*fitted.to_parts()).branching()
