"""What can be read of functions that XLA evaluates: a tape, with matrix functions as unknowns."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import WELL_CONDITIONED
from bbbx.model._pencil import Pencil
from bbbx.tape._program import Program


class MatrixOp(Enum):
    """A function of a matrix A, by its results."""

    LOG_DETERMINANT = auto()  # the sign of det A, and log |det A|
    SOLUTION = auto()  # A⁻¹·B, row by row
    CHOLESKY = auto()  # the diagonal of the factor
    EIGENVALUES = auto()  # from the least to the greatest


class MatrixFunction(NamedTuple):
    kind: MatrixOp
    pencil: Pencil
    #: The register of each result.
    results: Ints
    #: B, for a solution.
    right: Floats
    #: The readable functions that use the results.
    users: Ints
    #: The value of each of those where A is singular: infinite or NaN. Empty for eigenvalues.
    limits: Floats


@dataclass(frozen=True, eq=False)
class Outline:
    """The first `unknowns` constants of `program` stand for the results of `matrices`."""

    program: Program
    unknowns: int
    #: The functions that the program states, and those of them that use no unknown.
    readable: Mask
    complete: Mask
    matrices: list[MatrixFunction]

    @property
    def knows_all_limits(self) -> bool:
        """Whether `at_limits` sees every singular matrix in the functions."""
        in_doubt = any(matrix.pencil.in_doubt for matrix in self.matrices)
        return bool(self.readable.all()) and not in_doubt

    def at_limits(self, points: Floats, values: Floats) -> Floats:
        """The functions' values, a row for each point, but their limits at a singular matrix.

        What JAX computes there is a rounding error, of either sign.
        """
        for matrix in self.matrices:
            if len(matrix.limits) and (singular := matrix.pencil.is_singular(points)).any():
                values = values.copy()
                values[np.ix_(singular, matrix.users)] = matrix.limits
        return values

    def is_ill_conditioned(self, x: Floats) -> bool:
        """Whether a matrix is so nearly singular at x that values and slopes have lost digits."""
        return any(
            len(matrix.limits) and matrix.pencil.is_singular(x[None], WELL_CONDITIONED)[0]
            for matrix in self.matrices
        )
