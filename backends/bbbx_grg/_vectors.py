"""Small operations on vectors and sparse lines."""

import numpy as np

from bbbx.kernels import Floats, routine
from bbbx_grg._state import Sparse, Work


@routine
def clear(vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@routine
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@routine
def add(factor: float, source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        target[i] += factor * source[i]


@routine
def dot(a: Floats, b: Floats, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += a[i] * b[i]
    return total


@routine
def largest(vector: Floats) -> float:
    most = 0.0
    for i in range(len(vector)):
        size = abs(vector[i])
        most = size if size > most else most
    return most


@routine
def add_line(matrix: Sparse, line: int, factor: float, target: Floats) -> None:
    index, value = matrix.index, matrix.value
    # Unsigned indices spare the check for a negative one.
    for e in range(np.uint64(matrix.start[line]), np.uint64(matrix.start[line + 1])):
        target[np.uint64(index[e])] += factor * value[e]


@routine
def dot_line(matrix: Sparse, line: int, vector: Floats) -> float:
    index, value, total = matrix.index, matrix.value, 0.0
    for e in range(np.uint64(matrix.start[line]), np.uint64(matrix.start[line + 1])):
        total += value[e] * vector[np.uint64(index[e])]
    return total


@routine
def uniform(w: Work) -> float:
    """A pseudo-random number in (0, 1), by Lehmer's generator."""
    w.seed = w.seed * 48271 % 2147483647
    return w.seed / 2147483647
