"""A problem's functions, traced for one signature of args."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import InputError
from bbbx.base._tolerances import SINGULAR_CHANGE
from bbbx.problem import _mistakes
from bbbx.problem._arguments import Signature
from bbbx.problem._bad_data import BadData
from bbbx.problem._check import OwnValues
from bbbx.problem._layout import Layout, Tree
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.tracing.evaluators._compiler import Compiler
from bbbx.tracing.evaluators._xla import singular_effects
from bbbx.tracing.lowering import _calls
from bbbx.tracing.lowering._digest import digest
from bbbx.tracing.lowering._jaxpr import TracedFunction
from bbbx.tracing.to_jax._function import GraphFunction

_ROLES = ("inequalities", "equalities")


class Block(NamedTuple):
    """Inequalities or equalities: first the traced entries, and then any ready rows."""

    role: str
    given: bool
    tree: Tree
    traced: int
    rows: ReadyRows | None


def _traced_part(function: Any) -> Callable[..., Any] | None:
    return function.function if isinstance(function, ReadyRows) else function


class _Source:
    """The user's functions as one map between lists of arrays. A call notes what they returned."""

    def __init__(self, problem: Problem, layout: Layout, signature: Signature) -> None:
        self._layout, self._signature = layout, signature
        self._maximize, self._objective = problem.maximize, problem.objective
        self._constraints = {role: getattr(problem, role) for role in _ROLES}
        self.blocks: list[Block] = []

    def __call__(self, *arrays: Any) -> list[Any]:
        objective = _mistakes.objective_value(self._call("objective", self._objective, arrays))
        outputs, self.blocks = [-objective if self._maximize else objective], []
        for role, given in self._constraints.items():
            part = _traced_part(given)
            values = () if part is None else self._call(role, part, arrays)
            leaves, structure = _mistakes.constraint_values(role, values)
            tree = Tree(structure, [leaf.shape for leaf in leaves])
            traced, rows = tree.size, given if isinstance(given, ReadyRows) else None
            if rows is not None:
                tree = Tree(jax.tree_util.tree_structure(0), [(traced + len(rows.offset),)])
            self.blocks.append(Block(role, given is not None, tree, traced, rows))
            outputs += leaves
        encoding = self._layout.encoding
        for role in _ROLES:  # those of the variables' kinds
            leaves = getattr(encoding, role)(arrays[: len(encoding.shapes)])
            tree = Tree(jax.tree_util.tree_structure(leaves), [leaf.shape for leaf in leaves])
            self.blocks.append(Block(role, False, tree, tree.size, None))
            outputs += leaves
        return outputs

    def _call(self, role: str, function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
        # Each function gets containers of its own, in case it changes them.
        count = len(self._layout.encoding.shapes)
        x, args = self._layout.fill(arrays[:count]), self._signature.fill(arrays[count:])
        return _mistakes.call(role, function, x, args)


class ProblemFunctions:
    """The trace of (minimised objective, inequalities, equalities), and what depends only on it.

    The rows that the variables' kinds need follow the user's constraints.
    """

    def __init__(self, problem: Problem, layout: Layout, signature: Signature) -> None:
        self.signature, self._layout = signature, layout
        self.sign = -1.0 if problem.maximize else 1.0
        parts = (
            problem.objective,
            _traced_part(problem.inequalities),
            _traced_part(problem.equalities),
        )
        self._parts: list[Any] = [part for part in parts if part is not None]
        source = _Source(problem, layout, signature)
        #: Whether the functions read nothing that can change, as those of an .nl file do not.
        self.is_fixed = all(isinstance(part, GraphFunction) for part in self._parts)
        self.trace = TracedFunction(
            source, layout.encoding.shapes, signature.slots, may_change=not self.is_fixed
        )
        if any(isinstance(constant, jax.core.Tracer) for constant in self.trace.jaxpr.consts):
            raise InputError(
                "a function closes over a value that JAX is tracing. Pass that value in args, "
                "and solve with bbbx.solution_map(problem)."
            )
        if _calls.writes_to_constant(self.trace.jaxpr):
            raise InputError(
                "a function writes to a jax.new_ref array that was made outside it, so its value "
                "changes from call to call. Make the array inside the function."
            )
        self._digest = None if self.is_fixed else digest(self.trace.jaxpr)
        self.compiler = Compiler(self.trace, peel=True)
        #: What has been built from the trace with its look-ups taken out, by what was taken.
        self.rewritten: dict[Any, Any] = {}
        self.evaluate = OwnValues(self._parts, self.trace, layout, signature, self.sign)
        self.bad_data = BadData(self.trace, signature)

        self.blocks = source.blocks
        sizes = [block.tree.size for block in self.blocks]
        #: The place of each block's first row among the constraints.
        self.starts: list[int] = np.cumsum([0, *sizes[:-1]]).tolist()
        #: How many the user has stated.
        self.inequalities, self.constraints = self.starts[1:3]
        self.is_equality = np.repeat([block.role == "equalities" for block in self.blocks], sizes)
        places = (s + np.arange(b.traced) for s, b in zip(self.starts, self.blocks, strict=True))
        #: For each function of the trace, its place among the constraints.
        self.origin: Ints = np.concatenate([[-1], *places])

    def serves(self, layout: Layout, signature: Signature) -> bool:
        """Whether the functions were traced on such variables and args.

        Bounds play no part, except those of a `SemiContinuous`.
        """
        ours, theirs = ((given.tree, given.encoding.digest) for given in (self._layout, layout))
        return ours == theirs and self.signature.serves(signature)

    def stands_for(self, later: "ProblemFunctions") -> bool:
        """Whether a later trace on the same inputs shows the functions to be as they were."""
        return (
            self._digest is not None
            and self._digest == later._digest
            and [block.tree for block in self.blocks] == [block.tree for block in later.blocks]
            # An inner jaxpr shares its arrays with the user, who may have written to them since.
            and self._digest == digest(self.trace.jaxpr)
        )

    @cached_property
    def constraint_names(self) -> list[str]:
        return [
            name
            for role, _, tree, _, _ in self.blocks[:2]
            for name in tree.entry_names([role + jax.tree_util.keystr(p) for p in tree.paths()])
        ]

    @cached_property
    def _singular_effects(self) -> Callable[..., Floats] | None:
        return None if self.is_fixed else singular_effects(self.trace)

    def at_limits(self, x: Floats, args: Sequence[np.ndarray], values: Floats) -> Floats:
        """The trace's functions at x, less the rounding errors that a singular matrix gives.

        A constraint must hold either way.
        """
        if self._singular_effects is None:
            return values
        noisy, limits = self._singular_effects(x, args)
        is_equality = np.append(False, self.is_equality[self.origin[1:]])
        is_milder = np.where(is_equality, np.abs(limits) < np.abs(values), limits < values)
        is_milder[0] = False
        is_same = np.isfinite(limits) & np.isclose(noisy, limits, rtol=SINGULAR_CHANGE, atol=0.0)
        return np.where(is_same | is_milder | np.isnan(values), values, limits)

    def violations(self, x: Floats, values: Floats) -> Floats:
        """By how much x misses each constraint, given the trace's functions there. inf for NaN."""
        parts, start = [], 1
        for _, _, _, traced, rows in self.blocks:
            parts.append(values[start : start + traced])
            start += traced
            if rows is not None:
                terms = rows.values * x[rows.pattern.columns]
                parts.append(np.bincount(rows.pattern.rows, terms, len(rows.offset)) + rows.offset)
        entries = np.concatenate(parts)
        missed = np.where(self.is_equality, np.abs(entries), np.maximum(entries, 0.0))
        return np.where(np.isnan(missed), math.inf, missed)
