import numpy as np
import pytest
from scipy.signal import lfilter

from fsh_stream.inference.chains import effective_size, r_hat


def noise():
    return np.random.default_rng(0).standard_normal((4, 5000, 3))


@pytest.mark.parametrize("memory", [0.0, 0.5, 0.9])
def test_the_effective_size_of_an_autoregression(memory):
    draws = lfilter([1], [1, -memory], noise(), axis=1)
    assert effective_size(draws) == pytest.approx([20_000 * (1 - memory) / (1 + memory)] * 3, rel=0.15)
    assert r_hat(draws).max() < 1.02


def test_r_hat_sees_a_shift_a_drift_and_another_spread():
    draws = noise()
    draws[0, :, 0] += 2
    draws[:, :, 1] += np.linspace(0, 3, 5000)
    draws[0, :, 2] *= 5
    assert r_hat(draws).min() > 1.1
    assert r_hat(draws[:1, :, 1]) > 1.1
    assert effective_size(draws)[:2].max() < 100
