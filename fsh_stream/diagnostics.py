"""Goodness of fit by time rescaling.

Under the right model, the integral of a type's rate from one of its events to the next is a standard
exponential, independent of the others. Those integrals are the residuals.
"""

from typing import Any, NamedTuple

import numpy as np

from fsh_stream.errors import InputError
from fsh_stream.typing import Array


class QQ(NamedTuple):
    """Points of a Q-Q plot against the standard exponential."""

    expected: Array
    observed: Array
    low: Array  # under the right model, each observed value lies from low to high with the chance `level`
    high: Array


class KSTest(NamedTuple):
    """The result of `ks_test`, and the number of residuals behind it."""

    statistic: float
    p_value: float
    residuals: int


def rescaled_residuals(integrals: Array, is_event: Array) -> Array:
    """One type's residuals: the integral of its rate from each of its events to the next.

    Parameters
    ----------
    integrals : array, [gap]
        The integral of the type's rate over each gap between events of any type.
    is_event : array of bool, [gap]
        Whether an event of this type ends the gap.

    Examples
    --------
    >>> rescaled_residuals(np.array([0.5, 1.0, 2.0, 4.0]), np.array([False, True, True, False]))
    array([1.5, 2. ])
    """
    ends = np.flatnonzero(is_event) + 1
    return np.add.reduceat(integrals[: ends[-1]], np.append(0, ends[:-1])) if len(ends) else np.zeros(0)


def _sorted(residuals: Any) -> Array:
    values = np.sort(np.asarray(residuals, float).ravel())
    if not len(values):
        raise InputError("there are no residuals")
    if not (values[0] >= 0 and np.isfinite(values[-1])):
        raise InputError("residuals are integrals of a rate, so they must be finite and not negative")
    return values


def tails(level: float) -> tuple[float, float]:
    """The two probabilities between which a central interval lies."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, as 0.9 does, not {level}")
    return (1 - level) / 2, (1 + level) / 2


def qq_points(residuals: Any, points: int = 200, level: float = 0.9) -> QQ:
    """The points of a Q-Q plot of residuals against the standard exponential, with a pointwise band.

    Parameters
    ----------
    residuals : array
        Time-rescaled gaps, as from `Fit.residuals`.
    points : int, default 200
        The most points to give. They are spread evenly along the axis, which keeps the whole tail.
    level : float, default 0.9
        The probability of the band.

    Examples
    --------
    >>> qq_points([3.0, 0.1, 0.9]).observed
    array([0.1, 0.9, 3. ])
    """
    from scipy.special import betaincinv

    values = _sorted(residuals)
    count = len(values)
    expected = np.cumsum(1 / np.arange(count, 0, -1))  # the means of the order statistics
    kept = np.arange(count)
    if count > points:
        kept = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], points)))
    high, low = (-np.log(betaincinv(count - kept, kept + 1, tail)) for tail in tails(level))
    return QQ(expected[kept], values[kept], low, high)


def ks_test(residuals: Any) -> KSTest:
    """Kolmogorov and Smirnov's test against the standard exponential. A small p-value rejects the model.

    On the data that the model was fitted to, the p-value is too large.

    Parameters
    ----------
    residuals : array
        Time-rescaled gaps, as from `Fit.residuals`.
    """
    from scipy.stats import kstest

    values = _sorted(residuals)
    result = kstest(values, "expon")
    return KSTest(float(result.statistic), float(result.pvalue), len(values))
