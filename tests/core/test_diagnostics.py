import numpy as np
import pytest

from fsh_stream import InputError
from fsh_stream.diagnostics import ks_test, qq_points, rescaled_residuals


def test_residuals_sum_the_gaps_between_a_types_events():
    integrals, is_event = np.arange(6.0), np.array([1, 0, 0, 1, 1, 0], bool)
    assert rescaled_residuals(integrals, is_event).tolist() == [0, 6, 4]
    assert not len(rescaled_residuals(integrals, np.zeros(6, bool)))


def test_the_ks_statistic_is_the_largest_distance():
    assert ks_test([np.log(2), np.log(10)]).statistic == pytest.approx(0.5)
    draws = np.random.default_rng(0).exponential(size=3000)
    assert ks_test(draws).p_value > 0.05
    assert ks_test(1.2 * draws).p_value < 1e-4


def test_the_qq_band_holds_its_share_and_the_tail_is_kept():
    samples = np.random.default_rng(0).exponential(size=(400, 1000))
    plots = [qq_points(sample, points=30) for sample in samples]
    assert np.mean([(low < seen) & (seen < high) for _, seen, low, high in plots]) == pytest.approx(
        0.9, abs=0.02
    )
    assert np.mean([plot.observed for plot in plots], axis=0) == pytest.approx(plots[0].expected, rel=0.1)
    assert len(plots[0].observed) <= 30
    assert plots[0].observed[-1] == samples[0].max()


@pytest.mark.parametrize("residuals", [[], [1, np.nan], [-1, 2], [np.inf]])
def test_bad_residuals_are_refused(residuals):
    for check in (ks_test, qq_points):
        with pytest.raises(InputError, match="residuals"):
            check(residuals)
