"""Exponentially decaying sums, for the baselines."""

from fsh_stream._numba.decorators import kernel
from fsh_stream.typing import Array


@kernel
def fill_decayed_sums(decays: Array, values: Array, sums: Array) -> None:
    """sums[n + 1, source, scale] = sums[n, source, scale] * decays[n, scale] + values[n, source]"""
    for step in range(len(decays)):
        for source in range(values.shape[1]):
            for scale in range(decays.shape[1]):
                carried = sums[step, source, scale] * decays[step, scale]
                sums[step + 1, source, scale] = carried + values[step, source]
