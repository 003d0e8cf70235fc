"""A problem at given args: its flat model, and the way back to the user's terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats, Ints, Pattern
from bbbx.base._errors import InputError
from bbbx.compiled._deadline import Clock
from bbbx.interval._jumps import Jumps
from bbbx.model._model import Model
from bbbx.model._tape_evaluator import always_nan
from bbbx.problem._arguments import concrete, separate
from bbbx.problem._functions import ProblemFunctions
from bbbx.problem._layout import Layout
from bbbx.problem._problem import Problem, as_arguments, layout_of
from bbbx.problem._retrace import traced_for
from bbbx.tracing.evaluators._coarse import resolutions
from bbbx.tracing.evaluators._compiler import Compiled, LinearRows
from bbbx.tracing.lowering._afresh import remembering
from bbbx.tracing.lowering._rounding import rounding_of


@dataclass(frozen=True, eq=False)
class Instance:
    """A problem with its args put in. Constraints are numbered inequalities first."""

    model: Model
    #: The problem's x0, flat.
    start: Floats | None
    _layout: Layout
    _functions: ProblemFunctions
    _args: list[np.ndarray]
    _constraint_names: Sequence[str] | None

    @property
    def sign(self) -> float:
        """The model minimises the user's objective times this."""
        return self._functions.sign

    @property
    def names(self) -> tuple[str, ...]:
        return self._layout.names

    @property
    def constraint_count(self) -> int:
        return self._functions.constraints

    def flatten(self, x0: Any) -> Floats:
        return self._layout.flatten(x0)

    def unflatten(self, x: Floats) -> Any:
        return self._layout.unflatten(x)

    def function_name(self, origin: int) -> str:
        """What to call a constraint in a message."""
        return _function_name(self._functions, self._constraint_names, origin)

    def check(self, x: Floats) -> tuple[float, float]:
        """The minimised objective and the largest violation, by the user's own functions."""
        x = np.array(x, np.float64)
        values = self._values(x)
        with np.errstate(all="ignore"):
            return float(values[0]), self._functions.violation(x, values)

    def jumps(self) -> Jumps | None:
        """The jumps that a rounding may decide, if there are any."""
        functions, rounding = self._functions, rounding_of(self._functions.trace)
        if not rounding.before_jump:
            return None
        kinds = rounding.before_constant_jump, rounding.in_low_precision
        return Jumps(self.model, self._values, functions.origin, *kinds)

    def _values(self, x: Floats) -> Floats:
        with remembering(self._functions.trace.key):
            return self._functions.evaluate(x, self._args)

    def split(self, vector: Floats) -> tuple[Any, Any]:
        """A value for each constraint, shaped like the inequalities and the equalities."""
        functions = self._functions
        parts = np.split(np.array(vector, np.float64), [functions.inequalities])
        first, second = (
            block.tree.fill(part) if block.given else None
            for block, part in zip(functions.blocks, parts, strict=True)
        )
        return first, second

    def functions(self, x: Any, args: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The minimised objective, inequalities and equalities at a flat x, for JAX to transform.

        Call it with 64-bit JAX enabled, and with args of this instance's shapes.
        """
        functions = self._functions
        _, given = separate(as_arguments(args), functions.signature.tables)
        arrays = zip(given, functions.signature.slots, strict=True)
        x = jnp.asarray(x, np.float64)
        values = functions.trace.flat(x, [jnp.asarray(array, slot.dtype) for array, slot in arrays])
        parts = jnp.split(values[1:], [functions.blocks[0].traced])
        first, second = (
            part if block.rows is None else jnp.concatenate([part, block.rows.linear(x)])
            for block, part in zip(functions.blocks, parts, strict=True)
        )
        return values[0], first, second


def instantiate(
    problem: Problem, args: Any = None, deadline: float = math.inf, retrace: bool = True
) -> Instance:
    """Put in `args`, or the problem's own. Raise `OutOfTime` if that takes past the deadline."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"expected a bbbx.Problem, got {type(problem).__name__}. "
            "Make one with bbbx.Problem(objective, variables) or bbbx.read_nl(path)."
        )
    clock, layout = Clock(deadline), layout_of(problem)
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
    with np.errstate(all="ignore"):
        resolution = resolutions(layout.lower, layout.upper, layout.integer)
        compiled = functions.compiler.bind(arrays, resolution, clock)
        model = _model(
            functions, layout, compiled, lambda origin: _function_name(functions, names, origin)
        )
        _refuse_missing_data(functions, arrays, compiled, names)
    if clock.limited and not functions.can_evaluate:
        clock.check()
        _ = functions.evaluate  # compiled now, while a late solve can still give up
    return Instance(model, start, layout, functions, arrays, names)


def _function_name(functions: ProblemFunctions, names: Sequence[str] | None, origin: int) -> str:
    if origin < 0:
        return "a row that bbbx added"
    return functions.constraint_names[origin] if names is None else str(names[origin])


def _refuse_missing_data(
    functions: ProblemFunctions,
    arrays: list[np.ndarray],
    compiled: Compiled,
    names: Sequence[str] | None,
) -> None:
    """A NaN in the data would otherwise pass for a proof that no point is feasible."""
    data = *arrays, *functions.trace.jaxpr.consts
    if not any(a.dtype in (np.float32, np.float64) and np.isnan(a).any() for a in data):
        return
    for function in compiled.functions[always_nan(compiled.evaluator.value_program)].tolist():
        origin = int(functions.origin[function])
        name = f"the constraint {_function_name(functions, names, origin)}"
        raise InputError(
            f"{name if function else 'the objective'} is NaN at every point, and its data or args "
            "hold a NaN. Fill in the missing values, or leave them out with jnp.where."
        )


def _linear_rows(functions: ProblemFunctions, compiled: Compiled) -> LinearRows:
    """All linear rows in one block, in which `functions` are places among the constraints."""
    none = np.empty(0, np.int64)
    blocks = [LinearRows(none, Pattern(none, none), np.empty(0), np.empty(0))]
    blocks += [
        block._replace(functions=functions.origin[block.functions]) for block in compiled.linear
    ]
    for start, (*_, skip, rows) in zip((0, functions.inequalities), functions.blocks, strict=True):
        if rows is not None:
            origin = start + skip + np.arange(len(rows.offset))
            blocks.append(LinearRows(origin, rows.pattern, rows.values, rows.offset))
    starts = np.cumsum([0, *(len(block.functions) for block in blocks)])
    return LinearRows(
        np.concatenate([block.functions for block in blocks]),
        Pattern(
            np.concatenate([b.pattern.rows + k for b, k in zip(blocks, starts, strict=False)]),
            np.concatenate([block.pattern.columns for block in blocks]),
        ),
        np.concatenate([block.values for block in blocks]),
        np.concatenate([block.offset for block in blocks]),
    )


def _model(
    functions: ProblemFunctions, layout: Layout, compiled: Compiled, name: Callable[[int], str]
) -> Model:
    origin, (rows, columns), values, offset = _linear_rows(functions, compiled)
    undefined = np.isnan(offset)
    undefined[rows[~np.isfinite(values)]] = True
    if undefined.any():
        raise InputError(
            f"the linear constraint {name(int(origin[np.argmax(undefined)]))} has a coefficient "
            "that is NaN or infinite. Check its data and args, and any division by zero."
        )
    # An infinite constant decides a row whatever x is, so the row becomes the constant ±1.
    decided = np.isinf(offset)
    kept = (values != 0) & ~decided[rows]
    limit = 0.0 - np.where(decided, np.sign(offset), offset)

    every: Ints = np.concatenate([functions.origin[compiled.functions[1:]], origin])
    row_upper = np.concatenate([np.zeros(len(compiled.functions) - 1), limit])
    return Model(
        lower=layout.lower.copy(),
        upper=layout.upper.copy(),
        integer=layout.integer.copy(),
        row_lower=np.where(every < functions.inequalities, -math.inf, row_upper),
        row_upper=row_upper,
        evaluator=compiled.evaluator,
        linear_pattern=Pattern(rows[kept], columns[kept]),
        linear_values=values[kept],
        origin=every,
    )
