"""From a trace to an evaluator and linear rows: the tape where it serves, and XLA elsewhere."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask, Pattern
from bbbx.compiled._deadline import Clock
from bbbx.model._model import Evaluator
from bbbx.model._tape_evaluator import SparseProgram, TapeEvaluator
from bbbx.tape._program import execute
from bbbx.tracing.evaluators._coarse import coarse_rows, resolutions
from bbbx.tracing.evaluators._long_quadratic import condensed, is_tall, is_worth_condensing
from bbbx.tracing.evaluators._outliner import Outliner
from bbbx.tracing.evaluators._plan import Plan
from bbbx.tracing.evaluators._sparsity import mean_support, structure
from bbbx.tracing.evaluators._xla import MOST_SECANT_VARIABLES, XlaEvaluator, XlaFunctions
from bbbx.tracing.lowering._assumptions import Box
from bbbx.tracing.lowering._builder import Unsupported
from bbbx.tracing.lowering._jaxpr import TracedFunction
from bbbx.tracing.lowering._rounding import rounding_of

#: How many plans are kept for args that do not fit one another's.
_KEPT_PLANS = 4
#: A Hessian's tape is dear beyond this many steps, and this many times those of the Jacobian.
_DEAR_STEPS, _DEAR_RATIO = 100_000, 10
#: A Hessian of more steps than this is left to XLA, if the functions are this few array operations.
_DENSE_STEPS, _FEW_EQUATIONS = 1_000_000, 200


class LinearRows(NamedTuple):
    """Some of a trace's functions, as A·x + offset."""

    functions: Ints
    pattern: Pattern
    values: Floats
    offset: Floats


class Compiled(NamedTuple):
    """A trace at given args. Each function is in the evaluator, or in one of the linear blocks."""

    evaluator: Evaluator
    functions: Ints
    linear: list[LinearRows]


class _Recipe:
    """A plan's functions, sorted by how they are evaluated."""

    def __init__(self, trace: TracedFunction, plan: Plan, peel: Mask) -> None:
        self._trace, self.plan, self.peel = trace, plan, peel
        linear = (plan.degree == 1) & peel
        linear[0] = False
        self._kept = np.flatnonzero(~linear)
        self._nonlinear = plan.nonlinear(self._kept)

        self._affine = self._tapes = None
        self._read = np.flatnonzero(linear & ~plan.opaque)
        with suppress(Unsupported):
            self._affine = plan.affine(self._read) if len(self._read) else None
        self._probed = np.flatnonzero(linear & (plan.opaque | (self._affine is None)))
        if not plan.opaque[self._kept].any() and not is_tall(plan, self._kept):
            with suppress(Unsupported):
                self._tapes = plan.values(self._kept), plan.jacobian(self._kept)

    @cached_property
    def _kept_in_xla(self) -> XlaFunctions:
        return XlaFunctions(self._trace, structure(self.plan, self._kept))

    @cached_property
    def _probed_in_xla(self) -> XlaFunctions:
        return XlaFunctions(self._trace, structure(self.plan, self._probed))

    @cached_property
    def _outliner(self) -> Outliner | None:
        with suppress(Unsupported):
            if self.plan.opaque[self._kept].any():
                return Outliner(self.plan, self._kept, rounding_of(self._trace))
        return None

    @cached_property
    def _hessian_is_dear(self) -> bool:
        """On the tape, that is. Each step of a recurrence depends on all the earlier ones."""
        plan = self.plan
        if self._tapes is None or self._nonlinear.sum() > MOST_SECANT_VARIABLES:
            return False
        if not plan.builder.has_long_scan or plan.degree[self._kept].max() <= 2:
            return False
        ratio, steps = mean_support(plan, self._kept), len(self._tapes[1].template.program.code)
        return ratio > _DEAR_RATIO and ratio * steps > _DEAR_STEPS

    @cached_property
    def _hessian_is_dense(self) -> bool:
        """As that of a sum of losses over much data. XLA is then quicker, even to compile."""
        if self._tapes is None or self.plan.degree[self._kept].max() <= 2:
            return False
        steps = len(self._tapes[1].template.program.code)
        if steps * self._nonlinear.sum() <= _DENSE_STEPS or steps < _DEAR_STEPS / 2:
            return False
        is_short = len(self._trace.jaxpr.eqns) <= _FEW_EQUATIONS
        return is_short and mean_support(self.plan, self._kept) * steps > _DENSE_STEPS

    def read_rows(
        self, args: Sequence[np.ndarray], resolution: Floats
    ) -> tuple[list[LinearRows], Ints]:
        """The linear rows on the tape, and the functions that they would state too coarsely."""
        if self._affine is None:
            return [], self._read[:0]
        parameters, (pattern, coefficients, template) = self.plan.parameters(args), self._affine
        values, offset = np.empty(len(pattern.rows)), np.empty(len(self._read))
        execute(coefficients, parameters, values)
        program = template.bind(parameters)
        execute(program, np.zeros(self._trace.size), offset)
        coarse = self._read[coarse_rows(program, pattern, values, resolution)]
        return [LinearRows(self._read, pattern, values, offset)], coarse

    def bind(self, args: Sequence[np.ndarray], linear: list[LinearRows], clock: Clock) -> Compiled:
        self.plan.builder.clock, parameters = clock, self.plan.parameters(args)
        if len(self._probed):
            probe, zero = XlaEvaluator(self._probed_in_xla, args), np.zeros(self._trace.size)
            clock.check()
            values, offset = probe.jacobian(zero), probe.values(zero)
            linear.append(LinearRows(self._probed, probe.jacobian_pattern, values, offset))
        return Compiled(self._evaluator(args, parameters, clock), self._kept, linear)

    def _evaluator(self, args: Sequence[np.ndarray], parameters: Floats, clock: Clock) -> Evaluator:
        if self._tapes is None:
            outline = self._outliner.bind(parameters) if self._outliner else None
            evaluator = XlaEvaluator(self._kept_in_xla, args, outline)
            return condensed(evaluator, clock) if is_worth_condensing(evaluator) else evaluator
        # Nothing watches the clock later on, so under a time limit no tape is left for later.
        hessian = partial(self._hessian, args, parameters, clock)
        values, jacobian = self._tapes
        return TapeEvaluator(
            values.bind(parameters),
            jacobian.bind(parameters),
            hessian() if clock.limited else hessian,
            self.plan.degree[self._kept],
            self._nonlinear.copy(),
            rounding_of(self._trace).in_constant,
            self._hessian_is_dear,
        )

    def _hessian(
        self, args: Sequence[np.ndarray], parameters: Floats, clock: Clock
    ) -> SparseProgram | Evaluator:
        is_for_xla = self._hessian_is_dear or self._hessian_is_dense
        template = None if is_for_xla else self.plan.hessian(self._kept, clock)
        if template is None:
            return XlaEvaluator(self._kept_in_xla, args)
        return template.bind(parameters)


class Compiler:
    """Binds a trace to args, and lowers it again only for args that fit no earlier plan.

    With `peel`, the affine functions other than the first become linear rows.
    """

    def __init__(self, trace: TracedFunction, *, peel: bool) -> None:
        self._trace, self._peel = trace, peel
        self._recipes: list[_Recipe] = []

    def bind(self, args: Sequence[np.ndarray], box: Box, integer: Mask, clock: Clock) -> Compiled:
        """The functions within a box. The arrays of args must not change afterwards."""
        resolution = resolutions(*box, integer)
        peel = np.full(self._trace.functions, self._peel)
        recipe = self._recipe(args, box, peel, clock)
        linear, coarse = recipe.read_rows(args, resolution)
        if len(coarse):
            peel[coarse] = False
            recipe = self._recipe(args, box, peel, clock)
            linear, _ = recipe.read_rows(args, resolution)
        return recipe.bind(args, linear, clock)

    def _recipe(self, args: Sequence[np.ndarray], box: Box, peel: Mask, clock: Clock) -> _Recipe:
        for recipe in self._recipes:
            if np.array_equal(recipe.peel, peel) and recipe.plan.fits(args, box):
                return recipe
        recipe = _Recipe(self._trace, Plan(self._trace, args, box, clock), peel.copy())
        self._recipes = [recipe, *self._recipes][:_KEPT_PLANS]
        return recipe


def evaluator_for(
    function: Callable[[Any], Any], size: int, deadline: float = math.inf
) -> Evaluator:
    """The evaluator of a JAX function from a flat x to the vector (objective, rows…).

    It keeps every row, the affine ones too.
    """
    clock = Clock(deadline)
    clock.check()
    trace = TracedFunction(lambda x: jnp.asarray(function(x), float), [(size,)], [])
    box = np.full(size, -np.inf), np.full(size, np.inf)
    return Compiler(trace, peel=False).bind([], box, np.zeros(size, bool), clock).evaluator
