"""The flat model that backends and the search see: one vector, minimised."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask, Pattern
from bbbx.model._outline import Outline
from bbbx.model._pencil import Pencil
from bbbx.operators._catalogue import JUMPS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute, execute_each
from bbbx.tape._slices import slice_functions

#: A function in XLA is taken to read every variable, if that makes no more entries than this.
_MOST_ASSUMED = 100_000
_WORK_OF_STEP = 3  # of a tape, in the units of `Stats.work`


class Evaluator(ABC):
    """The objective (function 0) and the nonlinear rows (functions 1, 2, …), with derivatives.

    Each function is whole: it includes its linear terms. Where one is undefined it gives NaN.
    """

    #: For each function: 1 if it is affine, 2 if quadratic, 3 otherwise.
    degree: Ints
    #: For each variable, whether any function is nonlinear in it.
    nonlinear: Mask
    #: x → the functions' values.
    value_program: Program
    #: x → the entries of `jacobian_pattern`, whose row 0 is the objective's gradient.
    jacobian_program: Program
    jacobian_pattern: Pattern
    #: Whether the Hessian is so slow to build or to run that quasi-Newton steps are the better way.
    hessian_is_dear = False
    #: Whether a jump uses a constant that the tape has computed, in its own way of rounding.
    has_rounded_constants = False
    #: What can be read of the functions, if XLA evaluates them.
    outline: Outline | None = None

    @property
    def callback_work(self) -> int:
        """About what its programs' callbacks have cost so far, in the units of `Stats.work`."""
        return 0

    @property
    def off_tape(self) -> dict[int, str]:
        """For each function that runs through XLA, why it does, in a few words."""
        return {}

    @property
    def value_work(self) -> int:
        """About what one of many points costs in `values_at`, in the units of `Stats.work`."""
        program = self.value_program
        return 10 + _WORK_OF_STEP * len(program.code) + program.inputs + len(program.outputs)

    @property
    @abstractmethod
    def hessian_program(self) -> Program:
        """(x, w) → the entries of `hessian_pattern` in Σ w_i·∇²f_i. Built when first needed."""

    @property
    @abstractmethod
    def hessian_pattern(self) -> Pattern:
        """The lower triangle of the Hessian."""

    def raise_pending(self) -> None:  # noqa: B027
        """Raise what a program's callback caught. Call this after compiled code has run one."""

    def values(self, x: Floats) -> Floats:
        """The functions at x."""
        return self._run(self.value_program, x)

    def values_at(self, points: Floats) -> Floats:
        """The functions at each row of `points`, a row for each."""
        out = np.empty((len(points), len(self.degree)))
        execute_each(self.value_program, np.ascontiguousarray(points, np.float64), out)
        self.raise_pending()
        return out

    def jacobian(self, x: Floats) -> Floats:
        """The functions' derivatives at x, as the entries of `jacobian_pattern`."""
        return self._run(self.jacobian_program, x)

    def hessian(self, x: Floats, weights: Floats) -> Floats:
        """The entries of `hessian_pattern` in Σ weights_i·∇²f_i at x."""
        return self._run(self.hessian_program, np.concatenate([x, weights]))

    def _run(self, program: Program, inputs: Floats) -> Floats:
        inputs = np.array(inputs, dtype=np.float64)
        if inputs.shape != (program.inputs,):
            raise ValueError(f"expected {program.inputs} inputs, got shape {inputs.shape}")
        out = np.empty(len(program.outputs))
        execute(program, inputs, out)
        self.raise_pending()
        return out


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise f(x) with `row_lower ≤ c(x) ≤ row_upper` and `lower ≤ x ≤ upper`.

    The first `nonlinear_rows` rows of c come from the evaluator. The others are a sparse matrix
    times x, with any constant moved into their bounds.
    """

    lower: Floats
    upper: Floats
    integer: Mask
    row_lower: Floats
    row_upper: Floats
    evaluator: Evaluator
    #: The linear rows' entries. Row 0 here is row `nonlinear_rows` of the model.
    linear_pattern: Pattern
    linear_values: Floats
    #: For each row, its place among the problem's constraints, or -1 for a row that bbbx added.
    origin: Ints
    #: By origin, the factor by which bbbx has multiplied each constraint. Empty if all are 1.
    scales: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.lower)

    @property
    def rows(self) -> int:
        """The number of constraint rows."""
        return len(self.row_lower)

    @property
    def nonlinear_rows(self) -> int:
        """How many of the rows, from the first on, are nonlinear."""
        return len(self.evaluator.degree) - 1

    @cached_property
    def row_scales(self) -> Floats:
        """For each row, the factor by which it is the user's constraint."""
        places = np.where(self.origin < len(self.scales), self.origin, -1)
        return np.append(self.scales, 1.0)[places]

    @cached_property
    def incidence(self) -> Pattern:
        """The variables of each function. Function 0 is the objective, and i + 1 is row i.

        The evaluator's Jacobian comes first, then the linear rows, and then the variables that
        enter only through a table, a condition or a rounding, and so have no derivative.
        """
        sloped, linear = self.evaluator.jacobian_pattern, self.linear_pattern
        flat = np.setdiff1d(self._dependence[0], sloped.rows * self.size + sloped.columns)
        return Pattern(
            np.concatenate([sloped.rows, linear.rows + self.nonlinear_rows + 1, flat // self.size]),
            np.concatenate([sloped.columns, linear.columns, flat % self.size]),
        )

    @cached_property
    def _dependence(self) -> tuple[Ints, Mask]:
        """Each function·size + variable that a jump may add, and the functions that were read."""
        program, count = self.evaluator.value_program, self.nonlinear_rows + 1
        if program.callback:
            is_small = count * self.size <= _MOST_ASSUMED
            return np.arange(count * self.size * is_small), np.full(count, is_small)
        if not np.isin(program.code[:, 0], (*JUMPS, Op.SELECT)).any():
            return np.zeros(0, np.int64), np.ones(count, bool)
        slices = slice_functions(program, np.inf)
        functions = np.repeat(np.arange(count), np.diff(slices.variable_starts))
        return functions * self.size + slices.variables, slices.listed

    def rows_without(self, variables: Mask) -> Mask:
        """The rows that are known to depend on none of these variables."""
        functions, columns = self.incidence
        without = np.bincount(functions, variables[columns], self.rows + 1) == 0
        without[: self.nonlinear_rows + 1] &= self._dependence[1] | ~variables.any()
        return without[1:]

    @cached_property
    def integer_rows(self) -> Mask:
        """The rows in which no continuous variable is free."""
        return self.rows_without(~self.integer & (self.lower < self.upper))

    @cached_property
    def _gradient_entries(self) -> int:
        return int(np.searchsorted(self.evaluator.jacobian_pattern.rows, 1))

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        """The rows and columns of the entries that `jacobian` returns."""
        rows, columns = self.evaluator.jacobian_pattern
        skip, linear = self._gradient_entries, self.linear_pattern
        return Pattern(
            np.concatenate([rows[skip:] - 1, linear.rows + self.nonlinear_rows]),
            np.concatenate([columns[skip:], linear.columns]),
        )

    @property
    def hessian_pattern(self) -> Pattern:
        """The rows and columns of the entries that `hessian` returns: the lower triangle."""
        return self.evaluator.hessian_pattern

    @cached_property
    def regular_pencils(self) -> list[Pencil]:
        """The matrices that, where singular, leave the objective no value or break a row."""
        outline = self.evaluator.outline
        lower = np.append(-np.finfo(float).max, self.row_lower)
        upper = np.append(np.finfo(float).max, self.row_upper)
        return [
            one.pencil
            for one in (outline.matrices if outline else [])
            if len(one.limits)
            and not ((lower[one.users] <= one.limits) & (one.limits <= upper[one.users])).all()
        ]

    def is_singular_at(self, x: Floats) -> bool:
        """Whether one of those rules out a point, whatever rounding error JAX computes there."""
        return any(pencil.is_singular(x[None])[0] for pencil in self.regular_pencils)

    def objective(self, x: Floats) -> float:
        """f(x)."""
        return float(self.evaluator.values(x)[0])

    def gradient(self, x: Floats) -> Floats:
        """∇f(x), dense."""
        gradient, entries = np.zeros(self.size), self._gradient_entries
        columns = self.evaluator.jacobian_pattern.columns
        gradient[columns[:entries]] = self.evaluator.jacobian(x)[:entries]
        return gradient

    def constraints(self, x: Floats) -> Floats:
        """c(x)."""
        return np.concatenate([self.evaluator.values(x)[1:], self.linear_rows_at(x)])

    def linear_rows_at(self, x: Floats) -> Floats:
        """The last entries of c(x): those of the linear rows."""
        (rows, columns), count = self.linear_pattern, self.rows - self.nonlinear_rows
        return np.bincount(rows, self.linear_values * x[columns], count).astype(np.float64)

    def violations(self, x: Floats) -> Floats:
        """By how much each row lies outside its bounds at x: inf where it is undefined."""
        values = self.constraints(x)
        inside = values.clip(self.row_lower, self.row_upper)
        with np.errstate(invalid="ignore"):
            missed = np.where(values == inside, 0.0, np.abs(values - inside))
        return np.where(np.isnan(missed), np.inf, missed)

    def jacobian(self, x: Floats) -> Floats:
        """The entries of ∇c(x) at `jacobian_pattern`."""
        nonlinear = self.evaluator.jacobian(x)[self._gradient_entries :]
        return np.concatenate([nonlinear, self.linear_values])

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float = 1.0) -> Floats:
        """The entries of ∇²(objective_weight·f + multipliers·c) at `hessian_pattern`."""
        weights = np.concatenate([[objective_weight], multipliers[: self.nonlinear_rows]])
        return self.evaluator.hessian(x, weights)
