"""A lifted problem as arrays: linear rows, and terms that each apply one operation to columns."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Ints, Mask
from bbbx.base._tolerances import (
    FEASIBILITY,
    FEW_ROUNDINGS,
    FLOAT32_ROUNDING,
    LARGEST_AUXILIARY,
    ROUNDINGS_OF_DATA,
    ULP,
)
from bbbx.compiled._decorators import kernel, record
from bbbx.cuts._tangents import BlockTangents
from bbbx.interval._constraint_graph import ConstraintGraph, link
from bbbx.interval._perturbation import PerturbedTape
from bbbx.model._model import Model
from bbbx.operators._catalogue import OPERATORS
from bbbx.operators._dispatch import apply
from bbbx.operators._operator import Op
from bbbx.relaxation._builder import ONE, FactorableBuilder, LiftedRow, LiftedTerm

#: A constraint that has no term is a linear row, or is not needed at all.
LINEAR, UNUSED = -1, -2
_DECIMAL_UNITS = 1e3 ** np.arange(6)


@record
class LiftedConstraints:
    """Constraint i of the graph is linear, or is the term `code[i]`. Row 0 is a placeholder."""

    graph: ConstraintGraph
    code: IntMatrix  # (op, z, a, b, c); op is LINEAR for a row, and then z is the column it defines
    #: For each column: bit 1 if something gains from its being too low, bit 2 if too high.
    wanted: Ints
    #: For each constraint, whether it only tightens the relaxation.
    implied: Mask
    #: For each constraint, whether it is a row whose coefficients have not been rounded.
    exact: Mask
    size: int  # the model's variables
    #: The objective is weight·column + offset.
    column: int
    weight: float
    offset: float


@dataclass(frozen=True, eq=False)
class Lifted:
    model: Model
    structure: LiftedConstraints
    lower: Floats
    upper: Floats
    #: The columns that are known only by their range on this tape, and their registers there.
    opaque: Ints
    registers: Ints
    tape: PerturbedTape
    #: Of the sub-expressions that are convex although their terms are not.
    subexpressions: BlockTangents | None
    #: Whether rows alone bound the objective's column, so that its own bound says nothing more.
    is_objective_free: bool

    @cached_property
    def digest(self) -> str:
        """Two lifted problems with the same digest mean the same by each column."""
        graph, is_fixed = self.structure.graph, self.lower == self.upper
        arrays = (self.structure.code, graph.row_variables, graph.coefficients, graph.row_lower)
        digest = hashlib.sha256()
        for array in (
            *arrays,
            graph.row_upper,
            self.registers,
            np.where(is_fixed, self.lower, 0.0),
        ):
            digest.update(np.asarray(array, "<f8").tobytes())
        return digest.hexdigest()


@kernel
def define_columns(lifted: LiftedConstraints, x: Floats) -> None:
    """Compute each column that a row or a term defines from those before it."""
    graph = lifted.graph
    for row, term in enumerate(lifted.code):
        op, z, a, b, c = term[0], term[1], term[2], term[3], term[4]
        if op >= 0:
            is_known = op == Op.SELECT or not np.isnan(x[a] + x[b] + x[c])
            x[z] = apply(op, x[a], x[b], x[c]) if is_known and not np.isnan(x[a]) else np.nan
        elif z >= 0:  # its own coefficient is −1
            x[z] = -graph.row_lower[row]
            for e in range(graph.row_starts[row], graph.row_starts[row + 1]):
                if graph.row_variables[e] != z:
                    x[z] += graph.coefficients[e] * x[graph.row_variables[e]]


def structure_of(builder: FactorableBuilder, wanted: Ints) -> LiftedConstraints:
    """A constraint is left out if it defines a column that nothing wants."""
    code, lengths, bounds = [(UNUSED, -1, 0, 0, 0)], [0], [(-np.inf, np.inf)]
    marks = [(False, False)]
    columns: list[int] = []
    values: list[float] = []
    for constraint in builder.constraints:
        if isinstance(constraint, LiftedTerm):
            if not wanted[constraint.z]:
                continue
            entries = dict.fromkeys(constraint[1 : 2 + OPERATORS[constraint.op].arity], 0.0)
            code.append(constraint)
            bounds.append((0.0, 0.0))
        elif constraint.defines < 0 or wanted[constraint.defines]:
            entries = constraint.entries
            code.append((LINEAR, constraint.defines, 0, 0, 0))
            bounds.append(_bounds(builder, constraint))
        else:
            continue
        marks.append(constraint[-2:] if isinstance(constraint, LiftedRow) else (False, False))
        lengths.append(len(entries))
        columns += entries
        values += entries.values()
    lower, upper = np.array(bounds).T.copy()
    graph = link(
        np.array(builder.integer),
        (lower, upper),
        np.array(lengths),
        np.array(columns, np.int64),
        np.array(values, np.float64),
        LARGEST_AUXILIARY,
        ROUNDINGS_OF_DATA,
    )
    ((column, weight),) = ((j, a) for j, a in builder.objective.items() if j != ONE)
    offset = builder.objective.get(ONE, 0.0)
    implied, exact = np.array(marks).T.copy()
    kinds, defined = np.array(code)[:, :2].T
    _allow_for_float32(graph, (kinds == LINEAR) & (defined < 0) & ~implied)
    return LiftedConstraints(
        graph, np.array(code), wanted, implied, exact, builder.size, column, weight, offset
    )


def _bounds(builder: FactorableBuilder, row: LiftedRow) -> tuple[float, float]:
    """Integers cannot make up for a rounding in the data, so their rows get the tolerance."""
    is_integral = all(a.is_integer() for a in row.entries.values())
    if row.defines >= 0 or row.implied or not all(builder.integer[j] for j in row.entries):
        return row.lower, row.upper
    lower, upper = (
        bound + outward * max(FEASIBILITY, ROUNDINGS_OF_DATA * ULP * abs(bound))
        for bound, outward in ((row.lower, -1.0), (row.upper, 1.0))
    )
    return (float(np.ceil(lower)), float(np.floor(upper))) if is_integral else (lower, upper)


def _allow_for_float32(graph: ConstraintGraph, wanted: Mask) -> None:
    """Widen these rows by what float32 may have done to their data, if several terms must add up.

    Their continuous variables may be on their bounds, where they make up for nothing.
    """
    rows = np.repeat(np.arange(len(wanted)), np.diff(graph.row_starts))
    ends = np.nan_to_num(np.abs([graph.row_lower, graph.row_upper]), posinf=0.0).max(axis=0)
    wanted = wanted & (np.diff(graph.row_starts) + (ends > 0.0) > 2)
    if not (wanted.any() and graph.integer.any()):
        return
    sizes, rows = np.abs(graph.coefficients[wanted[rows]]), rows[wanted[rows]]
    terms = np.bincount(rows, sizes * _is_float32(sizes), len(wanted))
    # Where a row is tight its terms add up to its bound, however many steps that takes.
    terms = np.maximum(terms, ends * wanted * ((terms > 0.0) | _is_float32(ends)))
    margins = np.minimum(2 * FLOAT32_ROUNDING * terms, 0.9 * FEASIBILITY)
    graph.row_lower[:] -= margins
    graph.row_upper[:] += margins


def _is_float32(sizes: Floats) -> Mask:
    """The numbers that need all the digits of a float32 and no more, up to a decimal unit."""
    numbers = sizes[:, None] * _DECIMAL_UNITS

    def is_integral(some: Floats) -> Mask:
        return np.abs(some - np.rint(some)) <= FEW_ROUNDINGS * some

    digits = np.frexp(numbers)[0] * 2**24
    is_short = is_integral(digits / 256) | (is_integral(numbers) & (numbers < 2**27))
    return np.asarray(is_integral(digits).any(axis=1) & ~is_short.any(axis=1))
