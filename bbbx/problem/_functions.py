"""A problem's functions, traced for one signature of args."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.base._errors import InputError
from bbbx.problem import _mistakes
from bbbx.problem._arguments import Signature
from bbbx.problem._check import Values, own_values
from bbbx.problem._layout import Layout, Tree
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.tracing.evaluators._compiler import Compiler
from bbbx.tracing.lowering._digest import digest
from bbbx.tracing.lowering._jaxpr import TracedFunction
from bbbx.tracing.to_jax._function import GraphFunction

_ROLES = ("inequalities", "equalities")


class Block(NamedTuple):
    """The inequalities or the equalities: first the traced entries, and then any ready rows."""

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
        self._variables, self._signature = layout.tree.structure, signature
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
        return outputs

    def _call(self, role: str, function: Callable[..., Any], arrays: Sequence[Any]) -> Any:
        # Each function gets containers of its own, in case it changes them.
        count = self._variables.num_leaves
        x, args = self._variables.unflatten(arrays[:count]), self._signature.fill(arrays[count:])
        return _mistakes.call(role, function, x, args)


class ProblemFunctions:
    """The trace of (minimised objective, inequalities, equalities), and what depends only on it."""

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
        self.trace = TracedFunction(source, layout.tree.shapes, signature.slots)
        if any(isinstance(constant, jax.core.Tracer) for constant in self.trace.jaxpr.consts):
            raise InputError(
                "a function closes over a value that JAX is tracing. Pass that value in args, "
                "and solve with bbbx.solution_map(problem)."
            )
        #: Whether the functions read nothing that can change, as those of an .nl file do not.
        self.is_fixed = all(isinstance(part, GraphFunction) for part in self._parts)
        self._digest = None if self.is_fixed else digest(self.trace.jaxpr)
        self.compiler = Compiler(self.trace, peel=True)
        #: Whether `evaluate` has been compiled.
        self.can_evaluate = False

        first, second = self.blocks = source.blocks
        self.inequalities, self.constraints = first.tree.size, first.tree.size + second.tree.size
        #: For each function of the trace, its place among the constraints.
        self.origin: Ints = np.concatenate(
            [np.arange(-1, first.traced), self.inequalities + np.arange(second.traced)]
        )

    def serves(self, layout: Layout, signature: Signature) -> bool:
        """Whether the functions were traced on such variables and args. Bounds play no part."""
        return self._layout.tree == layout.tree and self.signature.serves(signature)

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
            for role, _, tree, _, _ in self.blocks
            for name in tree.entry_names([role + jax.tree_util.keystr(p) for p in tree.paths()])
        ]

    @cached_property
    def evaluate(self) -> Values:
        """(x, arrays of args) ↦ the trace's functions, as the user's own code computes them."""
        values = own_values(self._parts, self.trace, self._layout, self.signature, self.sign)
        self.can_evaluate = True
        return values

    def violation(self, x: Floats, values: Floats) -> float:
        """The largest violation of a constraint at x, given the trace's functions there."""
        worst = [0.0]
        start = 1
        for role, _, _, traced, rows in self.blocks:
            entries = values[start : start + traced]
            start += traced
            if rows is not None:
                terms = rows.values * x[rows.pattern.columns]
                linear = np.bincount(rows.pattern.rows, terms, len(rows.offset)) + rows.offset
                entries = np.concatenate([entries, linear])
            if len(entries):
                worst.append(float((np.abs(entries) if role == "equalities" else entries).max()))
        return math.inf if any(map(math.isnan, worst)) else max(worst)
