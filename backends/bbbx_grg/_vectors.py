"""Small operations on vectors and sparse lines."""

import numpy as np

from bbbx.kernels import Floats, routine
from bbbx_grg._state import Sparse, Work

_ONE, _TWO, _THREE = np.uint64(1), np.uint64(2), np.uint64(3)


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
    """Four sums at once, because one would wait for each addition to finish."""
    first = second = third = fourth = 0.0
    whole = length - length % 4
    for block in range(whole // 4):
        i = np.uint64(4 * block)
        first += a[i] * b[i]
        second += a[i + _ONE] * b[i + _ONE]
        third += a[i + _TWO] * b[i + _TWO]
        fourth += a[i + _THREE] * b[i + _THREE]
    for rest in range(whole, length):
        first += a[rest] * b[rest]
    return (first + second) + (third + fourth)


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
