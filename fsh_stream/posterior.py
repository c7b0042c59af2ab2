"""What a fit knows about the parameters. The stream's refits and the batch estimator both give one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fsh_stream.events import Array, Label
from fsh_stream.features.basis import Basis, basis_from_arrays, basis_to_arrays
from fsh_stream.inference.meanfield import TypeFit
from fsh_stream.inference.prior import Prior
from fsh_stream.simd import LANES

_ARRAYS = ("mean", "bounds_per_second", "roots", "transition_counts")


@dataclass(frozen=True, eq=False)
class Posterior:
    """Gaussian in each type's weights and log bound, with Dirichlet transitions.

    The arrays have one more state than `states`: what a state never seen gets. The covariance of
    (w[state], log bound) is R R' with R = `roots[type, state]`. Each state has the first `features + 1`
    columns of R to itself, and all states share the next as many. Zeros fill up the last vector.
    """

    basis: Basis
    types: tuple[str, ...]
    states: tuple[Label, ...]
    time_unit: str
    events: int  # that it was fitted on
    mean: Array  # [type, state + 1, feature]
    bounds_per_second: Array  # [type]; 0 for a type with too few events to fit
    roots: Array  # [type, state + 1, feature + 1, columns], float32
    transition_counts: Array  # [type, state before, state after]

    @classmethod
    def from_fits(
        cls,
        fits: Sequence[TypeFit | None],
        prior: Prior,
        basis: Basis,
        types: Sequence[str],
        states: Sequence[Label],
        time_unit: str,
        transition_counts: Array,
    ) -> Self:
        size = basis.size + 1
        mean, bounds = np.zeros((len(types), len(states) + 1, basis.size)), np.zeros(len(types))
        roots = np.zeros((len(types), len(states) + 1, size, -(-2 * size // LANES) * LANES), np.float32)
        for index, fit in enumerate(fits):
            if fit is not None:
                mean[index] = np.vstack([fit.weights, prior.shared_part(fit.weights)])
                bounds[index], roots[index, :, :, : 2 * size] = fit.upper_bound, fit.curvature.roots()
        events = int(transition_counts.sum())
        return cls(
            basis, tuple(types), tuple(states), time_unit, events, mean, bounds, roots, transition_counts
        )

    @property
    def transitions(self) -> Array:
        """[type, state before, state after]: the posterior mean of Phi."""
        concentration = 1.0 + self.transition_counts
        return concentration / concentration.sum(axis=-1, keepdims=True)

    def to_parts(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """What `storage.pack` takes."""
        meta = {
            "types": self.types,
            "states": self.states,
            "time_unit": self.time_unit,
            "events": self.events,
        }
        return meta, {name: getattr(self, name) for name in _ARRAYS} | basis_to_arrays(self.basis)

    @classmethod
    def from_parts(cls, meta: dict[str, Any], arrays: dict[str, Array]) -> Self:
        labels = tuple(meta["types"]), tuple(meta["states"])
        own = (arrays[name] for name in _ARRAYS)
        return cls(basis_from_arrays(arrays), *labels, meta["time_unit"], meta["events"], *own)
