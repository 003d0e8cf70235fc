"""The problems that `diagnose` solves: some of the constraints alone, and all of them relaxed.

Constraints are numbered as in an instance: the inequalities' entries, and then the equalities'.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bbbx.base._arrays import Ints, Pattern
from bbbx.problem._problem import Problem
from bbbx.problem._ready_rows import ReadyRows
from bbbx.problem._variables import Real

Function = Callable[..., Any]


class _Zero:
    """An objective that, like the functions of an .nl file, can be checked without a compile."""

    def __call__(self, *arguments: Any) -> float:
        return 0.0

    numpy = __call__


class _SelectedEntries:
    """Some entries of a function's value, as one vector."""

    def __init__(self, function: Any, entries: Ints) -> None:
        self._function, self._entries = function, entries
        if hasattr(function, "numpy"):
            self.numpy = lambda *arguments: np.ravel(function.numpy(*arguments))[entries]

    def __call__(self, *arguments: Any) -> list[Any]:
        # An array with no entry wanted is left alone, so that nothing of it reaches the model.
        parts, start = [], 0
        for leaf in jax.tree.leaves(self._function(*arguments)):
            size = np.size(leaf)
            inside = self._entries[(start <= self._entries) & (self._entries < start + size)]
            if len(inside):
                parts.append(leaf if len(inside) == size else leaf.reshape(-1)[inside - start])
            start += size
        return parts


def _restricted(function: Function | None, entries: Ints, count: int) -> Function | None:
    """A function with `count` entries, less those that are not among the sorted `entries`."""
    if function is None or not len(entries):
        return None
    if not isinstance(function, ReadyRows):
        return _SelectedEntries(function, entries)
    traced = count - len(function.offset)
    wanted, (rows, columns) = entries[entries >= traced] - traced, function.pattern
    kept = np.isin(rows, wanted)
    return ReadyRows(
        _restricted(function.function, entries[entries < traced], traced),
        Pattern(np.searchsorted(wanted, rows[kept]), columns[kept]),
        function.values[kept],
        function.offset[wanted],
    )


def without_objective(problem: Problem) -> Problem:
    return replace(problem, objective=_Zero(), maximize=False)


def only(problem: Problem, members: Ints, inequalities: int, equalities: int) -> Problem:
    """The problem of meeting these constraints, whatever the objective and the others are."""
    members = np.sort(members)
    first, second = members[members < inequalities], members[members >= inequalities]
    return replace(
        without_objective(problem),
        inequalities=_restricted(problem.inequalities, first, inequalities),
        equalities=_restricted(problem.equalities, second - inequalities, equalities),
        constraint_names=None,
    )


def elastic(problem: Problem, inequalities: int, equalities: int, names: list[str]) -> Problem:
    """Minimise Σ s + Σ p + Σ q with g ≤ s and h = p − q, over (x, (s, p, q)) with s, p, q ≥ 0."""

    def vector(function: Any, x: Any, args: Any) -> jax.Array:
        leaves = jax.tree.leaves(function(x, *args))
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    def below(v: Any, *args: Any) -> jax.Array:
        return vector(problem.inequalities, v[0], args) - v[1][:inequalities]

    def level(v: Any, *args: Any) -> jax.Array:
        over, under = v[1][inequalities:].reshape(2, equalities)
        return vector(problem.equalities, v[0], args) - over + under

    slacks = inequalities + 2 * equalities
    return Problem(
        lambda v, *args: v[1].sum(),
        (problem.variables, Real(0, shape=slacks)),
        inequalities=below if inequalities else None,
        equalities=level if equalities else None,
        args=problem.args,
        convex=problem.convex,
        names=[*names, *(f"slack[{k}]" for k in range(slacks))],
    )
