import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from fsh_stream._numba.decorators import inner
from fsh_stream._numba.references import by_reference


@by_reference
class Scaled(NamedTuple):
    values: np.ndarray
    factor: float


@inner
def scale_one(scaled, index):
    scaled.values[index] *= scaled.factor


def test_a_tuple_passed_by_reference_shares_its_arrays_and_does_not_keep_them():
    @numba.njit
    def scale_ends(scaled):
        scale_one(scaled, 0)
        scale_one(scaled, 2)

    scaled = Scaled(np.ones(3), 2.0)
    scale_ends(scaled)
    references = sys.getrefcount(scaled.values)
    scale_ends(scaled)
    after = sys.getrefcount(scaled.values)
    assert scaled.values.tolist() == [4, 1, 4] and after == references
    assert len(scale_one.overloads) == 1


def test_an_inner_function_says_that_python_cannot_call_it():
    with pytest.raises(TypeError, match="scale_one can be called only from a kernel"):
        scale_one(Scaled(np.ones(3), 2.0), 0)
