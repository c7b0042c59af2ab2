import numpy as np
import pytest

from fsh_stream import InputError, fit, forward_validate


@pytest.mark.slow
def test_the_true_basis_and_a_fitting_variance_win(truth, table):
    bases = [{"shapes": [(50, 50, -1), (50, 50, 1)], "support": 6}, truth.config.basis, None]
    found = forward_validate(table, prior_variances=[1e-4, 1], bases=bases, prior="independent")
    assert found.best == {"prior_variance": 1, "basis": truth.config.basis}
    assert len(found.trials) == 6
    assert fit(table, **found.best).basis.size == 5


@pytest.mark.parametrize("preset", [None, "paper-sim"])
def test_each_fold_is_scored_by_a_fit_that_saw_only_its_past(table, preset):
    count = len(table["time"])
    middle, later = table["time"][[count // 2 - 1, count * 3 // 4 - 1]]
    past = fit({name: column[: count // 2] for name, column in table.items()}, preset=preset)
    expected = past.score(table, start=middle + 1e-9, end=later).loglik_per_event
    (trial,) = forward_validate(table, prior_variances=[1], folds=2, preset=preset).trials
    assert trial.by_fold[0] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_a_type_that_comes_late_is_scored(table):
    late = table | {
        "type": np.where(np.arange(len(table["time"])) == len(table["time"]) - 3, "z", table["type"])
    }
    assert np.isfinite(forward_validate([late, table], prior_variances=[1]).trials[0].loglik_per_event)


def test_too_few_events_or_candidates_are_refused(table):
    with pytest.raises(InputError, match="3 folds need 30 events"):
        forward_validate({"time": range(20)})
    with pytest.raises(InputError, match="nothing to try"):
        forward_validate(table, bases=[])
