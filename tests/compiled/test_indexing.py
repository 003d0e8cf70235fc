"""Arrays in our records and routines have their own indexing, which must agree with NumPy's."""

from typing import Any

import numba
import numpy as np
import pytest

from bbbx.compiled import _indexing
from bbbx.kernels import kernel, record, routine


@record
class Arrays:
    vector: Any
    cube: Any
    flags: Any
    every_other: Any


@routine
def last(vector):
    return vector[len(vector) - 1]


@routine
def pick(values, k):
    return values[k]


def exercise(a, other, i, small):
    a.cube[i, -2, small] = 7.9
    a.cube[0][1][np.uint64(2)] += 1
    a.cube[1, 0, 1:3] = -1
    a.flags[i] = a.vector[i] > 0
    a.every_other[i] = len(a.cube)
    either = a.vector if i > 0 else other
    total = 0.0
    for value in a.vector[::2]:
        total += value
    return (
        either[i] + last(either) + last(a.vector) + last(other) + last(a.every_other),
        a.cube[-1, i, 3] + last(a.cube[i, 2]) + a.cube[:, 1, 1].sum(),
        total + np.sum(a.vector * other) + a.flags[-1] + pick((2, 0.5), 1),
    )


compiled = kernel(exercise)


@pytest.mark.parametrize("i", [-2, -1, 0, 1])
def test_it_reads_and_writes_what_numpy_does(i, monkeypatch):
    def run(function):
        cube = np.arange(24, dtype=np.int32).reshape(2, 3, 4)
        arrays = Arrays(np.arange(1.0, 5.0), cube, np.zeros(3, bool), np.arange(6.0)[::2])
        other = np.arange(10.0, 14.0)
        other.flags.writeable = False
        returned = function(arrays, other, i, np.int8(-3))
        return returned, cube.tolist(), arrays.flags.tolist(), arrays.every_other.tolist()

    monkeypatch.setattr(_indexing, "BUILT_IN", (__name__.partition(".")[0],))
    got = run(compiled)
    arrays = compiled.signatures[0][0]
    field = _indexing.quickened(arrays.module, arrays.fields["cube"])
    assert isinstance(field, _indexing.Contiguous)
    for name in ("last", "pick"):
        monkeypatch.setitem(globals(), name, getattr(globals()[name], "py_func", globals()[name]))
    assert got == run(exercise)


@record
class Pair:
    first: Any


@kernel
def total_length(pair, second):
    total = 0
    for vector in (pair.first, second):
        total += len(vector)
    return total


def test_a_plugin_can_loop_over_a_field_and_an_argument():
    assert total_length(Pair(np.zeros(2)), np.zeros(3)) == 5


def test_the_programs_own_compiled_function_can_call_a_routine():
    assert numba.njit(lambda vector: last(vector))(np.arange(3.0)) == 2.0
