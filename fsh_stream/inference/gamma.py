"""The terms of q(bound) = Gamma(alpha, T), in forms that keep their digits when alpha is 1e10."""

import math
from typing import NamedTuple

_SERIES_FROM = 30.0


class GammaTerms(NamedTuple):
    log_ratio: float  # digamma(alpha) - log(alpha): E[log bound] - log E[bound]
    slope: float  # alpha trigamma(alpha): how E[log bound] moves with log alpha
    shortfall: float  # exp(digamma(alpha)) - alpha, about -1/2
    elbo: float  # lgamma(alpha) - alpha digamma(alpha) + exp(digamma(alpha))


def gamma_terms(alpha: float) -> GammaTerms:
    # Stirling's series at a large argument, brought down by the recurrences.
    shifts = [alpha + step for step in range(max(0, math.ceil(_SERIES_FROM - alpha)))]
    large = alpha + len(shifts)
    r = 1 / large
    log_ratio = -r / 2 - r**2 / 12 + r**4 / 120 - r**6 / 252
    log_ratio += math.log(large / alpha) - sum(1 / shift for shift in shifts)
    trigamma = r + r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42 + sum(shift**-2 for shift in shifts)
    if shifts:
        beyond_power = math.lgamma(alpha) - alpha * math.log(alpha) + alpha
    else:
        beyond_power = math.log(2 * math.pi * r) / 2 + r / 12 - r**3 / 360 + r**5 / 1260
    shortfall = alpha * math.expm1(log_ratio)
    return GammaTerms(log_ratio, alpha * trigamma, shortfall, beyond_power - alpha * log_ratio + shortfall)
