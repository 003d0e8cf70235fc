"""A problem at given args: its flat model, and the way back to the user's terms."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import InputError
from bbbx.base._tolerances import FEASIBILITY, ROUNDINGS_OF_DATA, ULP
from bbbx.compiled._deadline import Clock
from bbbx.interval._jumps import Jumps
from bbbx.interval._sizes import missed_rows
from bbbx.model._model import Model
from bbbx.problem._arguments import concrete, separate
from bbbx.problem._flat_model import flat_model
from bbbx.problem._functions import ProblemFunctions
from bbbx.problem._layout import Layout
from bbbx.problem._look_ups import LookUpFinder
from bbbx.problem._problem import Problem, as_arguments, layout_of
from bbbx.problem._retrace import traced_for
from bbbx.problem._scaling import RowScaling
from bbbx.tracing.lowering._calls import primitives
from bbbx.tracing.lowering._jaxpr import pieces
from bbbx.tracing.lowering._reads import has_curve
from bbbx.tracing.lowering._rounding import rounding_of

_FACTORISATIONS = {"lu", "cholesky", "eigh"}
_NUDGE = 1e-6  # the relative move by which the size of a function's terms is estimated


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem that is traced, with its args put in. No derivative of it is built yet.

    Constraints are numbered: the inequalities, the equalities, and then the rows of the kinds.
    """

    #: The problem's x0, flat.
    start: Floats | None
    layout: Layout
    _functions: ProblemFunctions
    _args: list[np.ndarray]
    _constraint_names: Sequence[str] | None
    #: Whether the functions may be called again, or only their trace may be run.
    _may_call: bool

    @property
    def sign(self) -> float:
        """The model minimises the user's objective times this."""
        return self._functions.sign

    @property
    def names(self) -> tuple[str, ...]:
        return self.layout.names

    @property
    def is_read_from_file(self) -> bool:
        return self._functions.is_fixed

    @property
    def may_be_singular(self) -> bool:
        """Whether the functions factorise a matrix.

        An `Instance` may then refuse a point that is nearly singular, and that a statement accepts.
        """
        return not _FACTORISATIONS.isdisjoint(primitives(self._functions.trace.jaxpr.jaxpr))

    @property
    def own(self) -> Mask:
        """Which variables of the model are the user's, and not the hidden ones of a kind."""
        return np.arange(self.layout.size) < self.layout.tree.size

    @property
    def own_names(self) -> tuple[str, ...]:
        return self.names[: self.layout.tree.size]

    @property
    def discrete(self) -> Mask:
        """Which variables of the model are the index of a `Discrete`."""
        return self.layout.encoding.is_index

    @property
    def kinds_digest(self) -> str:
        """What the variables' kinds say beyond the model's bounds; "" if nothing."""
        return self.layout.encoding.digest

    @property
    def constraint_count(self) -> int:
        """How many constraints the user has stated."""
        return self._functions.constraints

    @property
    def inequality_count(self) -> int:
        """How many of those are inequalities."""
        return self._functions.inequalities

    def flatten(self, x0: Any) -> Floats:
        return self.layout.flatten(x0)

    def unflatten(self, x: Floats) -> Any:
        return self.layout.unflatten(x)

    def function_name(self, origin: int) -> str:
        """What to call a constraint in a message."""
        functions, names = self._functions, self._constraint_names
        if origin < 0:
            return "a row that bbbx added"
        if origin >= functions.constraints:
            owner = self.layout.encoding.row_owners()[origin - functions.constraints]
            return f"of the kind of {self.names[owner]}"
        return functions.constraint_names[origin] if names is None else str(names[origin])

    def is_equality(self, origin: int) -> bool:
        return origin >= 0 and bool(self._functions.is_equality[origin])

    def check(self, x: Floats) -> tuple[float, float]:
        """The minimised objective and the largest violation, by the user's own functions.

        A violation that is below `FEASIBILITY`, and yet too large for its row, is given as inf.
        """
        x = self.layout.encoding.settle(x)
        values = self._values(x)
        with np.errstate(all="ignore"):
            violations = self._functions.violations(x, values)
            worst = float(violations.max(initial=0.0))
            if 0.0 < worst <= FEASIBILITY and not self._allows(x, values, violations):
                worst = math.inf
        return float(values[0]), worst

    def _allows(self, x: Floats, values: Floats, violations: Floats) -> bool:
        """With no derivatives to size the constraints' terms, only their rounding is allowed."""
        layout = self.layout
        nudge = _NUDGE * np.random.default_rng(0).uniform(-1.0, 1.0, len(x)) * ~layout.integer
        moved = np.clip(x * (1.0 + nudge), layout.lower, layout.upper)
        changes = np.abs(self._values(moved) - values)[1:]
        terms = np.zeros(len(violations))
        terms[self._functions.origin[1:]] = changes / _NUDGE
        return bool((violations <= ROUNDINGS_OF_DATA * ULP * np.nan_to_num(terms)).all())

    def _values(self, x: Floats) -> Floats:
        values = self._functions.evaluate(x, self._args, self._may_call)
        return values if self._knows_limits else self._functions.at_limits(x, self._args, values)

    @property
    def _knows_limits(self) -> bool:
        return False

    def split(self, vector: Floats) -> tuple[Any, Any]:
        """A value for each constraint, shaped like the inequalities and the equalities."""
        functions = self._functions
        parts = np.split(np.array(vector, np.float64), [functions.inequalities])
        first, second = (
            block.tree.fill(part) if block.given else None
            for block, part in zip(functions.blocks[:2], parts, strict=True)
        )
        return first, second

    def functions(self, x: Any, args: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The minimised objective, inequalities and equalities at a flat x, for JAX to transform.

        Each of the last two ends in the rows of the variables' kinds.
        Call it with 64-bit JAX enabled, and with args of this instance's shapes.
        """
        functions = self._functions
        _, given = separate(as_arguments(args), functions.signature.tables)
        arrays = zip(given, functions.signature.slots, strict=True)
        x = jnp.asarray(x, np.float64)
        values = functions.trace.flat(x, [jnp.asarray(array, slot.dtype) for array, slot in arrays])
        traced = pieces(values[1:], [(block.traced,) for block in functions.blocks])
        parts = [
            part if block.rows is None else jnp.concatenate([part, block.rows.linear(x)])
            for block, part in zip(functions.blocks, traced, strict=True)
        ]
        return values[0], jnp.concatenate(parts[::2]), jnp.concatenate(parts[1::2])

    def compiled(self, clock: Clock) -> "Instance":
        functions, layout = self._functions, self.layout
        with np.errstate(all="ignore"):
            box = layout.lower.copy(), layout.upper.copy(), layout.integer.copy()
            compiled = functions.compiler.bind(self._args, box[:2], box[2], clock)
            model = flat_model(functions, self._args, compiled, *box, self.function_name)
            functions.bad_data.refuse(
                model,
                compiled.functions,
                self._args,
                lambda function: self.function_name(int(functions.origin[function])),
            )
            scaling = RowScaling.of(model)
        names = self._constraint_names
        given = self.start, layout, functions, self._args, names, self._may_call
        instance = Instance(*given, scaling.apply(model), scaling)
        if clock.limited and not functions.evaluate.is_warm:
            clock.check()
            with suppress(Exception):  # this compiles now, while a late solve can still give up
                instance.check(layout.nearest(np.clip(0.0, layout.lower, layout.upper)))
        return instance


@dataclass(frozen=True, eq=False)
class Instance(Statement):
    """A statement with its flat model."""

    model: Model
    _scaling: RowScaling

    def check(self, x: Floats) -> tuple[float, float]:
        """As a statement's, but what JAX computes at a singular matrix does not count."""
        return (math.inf, math.inf) if self.model.is_singular_at(x) else super().check(x)

    @property
    def _knows_limits(self) -> bool:
        """Whether `is_singular_at` sees every singular matrix."""
        outline = self.model.evaluator.outline
        return outline is not None and outline.knows_all_limits

    def undefined_objective_cause(self) -> str:
        """A sentence that names the NaN or infinite data that the objective reads, or ""."""
        data = self._functions.bad_data.named(0, self._args)
        return f"The objective reads {data}." if data else ""

    def _allows(self, x: Floats, values: Floats, violations: Floats) -> bool:
        return not len(self.missed(x, violations))

    def missed(self, x: Floats, violations: Floats) -> Ints:
        """The constraints that these violations, in the user's units, put outside the tolerance."""
        model, beyond = self.model, np.maximum(violations - self._scaling.residues, 0.0)
        return model.origin[missed_rows(model, x, beyond[model.origin] * model.row_scales)]

    def _scaled_values(self, x: Floats) -> Floats:
        scales, values = self.model.scales, self._values(x)
        return values * np.append(scales, 1.0)[self._functions.origin] if len(scales) else values

    def jumps(self) -> Jumps | None:
        """The jumps that a rounding may decide, if there are any."""
        functions, rounding = self._functions, rounding_of(self._functions.trace)
        in_float32 = rounding.in_float32 and not self.model.evaluator.value_program.callback
        if not (rounding.before_jump or in_float32):
            return None
        kinds = rounding.before_constant_jump, rounding.in_low_precision, in_float32
        return Jumps(self.model, self._scaled_values, functions.origin, *kinds)

    @cached_property
    def has_curves(self) -> bool:
        return not self.is_read_from_file and has_curve(self._functions.trace.jaxpr)

    def look_ups(self, lower: Floats, upper: Floats, deadline: float) -> LookUpFinder:
        """The tables and curves that the functions read, within a box."""
        box = replace(self.model, lower=lower, upper=upper)
        return LookUpFinder(self._functions, self._args, box, self._scaling, Clock(deadline))


def instantiate(
    problem: Problem, args: Any = None, deadline: float = math.inf, retrace: bool = True
) -> Instance:
    """Put in `args`, or the problem's own. Raise `OutOfTime` if that takes past the deadline."""
    clock = Clock(deadline)
    return state(problem, args, retrace, clock).compiled(clock)


def state(problem: Problem, args: Any, retrace: bool, clock: Clock) -> Statement:
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a bbbx.Problem, got {type(problem).__name__}. "
            "Make one with bbbx.Problem(objective, variables) or bbbx.read_nl(path)."
        )
    layout = layout_of(problem)
    args = as_arguments(problem.args if args is None else args)
    functions = traced_for(problem, layout, args, retrace, clock)
    arrays = concrete(separate(args, functions.signature.tables)[1], functions.signature.slots)
    names = None if problem.constraint_names is None else tuple(problem.constraint_names)
    if names is not None and len(names) != functions.constraints:
        raise InputError(
            f"there are {len(names)} constraint_names for {functions.constraints} constraints. "
            "Give one for each entry of the inequalities, and then of the equalities."
        )
    start = None if problem.x0 is None else layout.flatten(problem.x0)
    return Statement(start, layout, functions, arrays, names, retrace)
