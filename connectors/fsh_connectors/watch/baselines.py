"""The baselines of `evaluate`, in a form that learns as it goes and needs no history."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from fsh_stream.typing import Array
from fsh_stream.units import SECOND


class DecayedSums:
    """Counts of past events, each decayed on several time scales, in seconds."""

    def __init__(self, scales: Array) -> None:
        self.scales, self.sums, self._seconds = scales, np.zeros(len(scales)), 0.0

    def advance(self, before: int, now: int, times: Array) -> None:
        """Move on to `now`, with the events that came since `before`."""
        self.sums *= np.exp((before - now) / SECOND / self.scales)
        self.sums += np.exp((times[:, None] - now) / SECOND / self.scales).sum(axis=0)
        self._seconds += (now - before) / SECOND

    def rates(self) -> Array:
        """Per second. Each sum is divided by the mass that its kernel has had so far."""
        return self.sums / np.maximum(self.scales * -np.expm1(-self._seconds / self.scales), 1e-9)


class OnlineLogistic:
    """Logistic regression by one Newton step for each outcome. `ridge` is each weight's prior precision."""

    def __init__(self, ridge: Array) -> None:
        self._weights, self._covariance = np.zeros(len(ridge)), np.diag(1 / ridge)

    def predict(self, features: Array) -> float:
        return float(expit(features @ self._weights))

    def learn(self, features: Array, outcome: bool) -> None:
        chance, spread = self.predict(features), self._covariance @ features
        # The floor keeps one surprise in a long calm from throwing the weights far off.
        curvature = max(chance * (1 - chance), 0.01)
        gain = spread / (1 + curvature * features @ spread)
        self._weights += gain * (outcome - chance)
        self._covariance -= curvature * np.outer(gain, spread)


class PriceFeatures(NamedTuple):
    move: Array
    direction: Array


class ImbalanceModel:
    """Whether the mid moves, from its recent moves and the size of the imbalance; which way, by its sign."""

    def __init__(self) -> None:
        self.moves = DecayedSums(np.geomspace(1e-3, 1e3, 7))
        self._move = OnlineLogistic(np.array([0.1, *np.full(8, 2.0)]))
        self._up = OnlineLogistic(np.array([0.3]))

    def features(self, imbalance: float) -> PriceFeatures:
        return PriceFeatures(
            np.array([1.0, abs(imbalance), *np.log1p(self.moves.sums)]), np.array([imbalance])
        )

    def predict(self, features: PriceFeatures) -> tuple[float, float]:
        """The chances of a rise and of a fall."""
        move, up = self._move.predict(features.move), self._up.predict(features.direction)
        return move * up, move * (1 - up)

    def learn(self, features: PriceFeatures, change: float) -> None:
        self._move.learn(features.move, change != 0)
        if change:
            self._up.learn(features.direction, change > 0)
