"""Rounds of cuts at the root: solve, cut the solution off, and drop the cuts that went slack."""

import math
from typing import NamedTuple, Protocol, Self

from bbbx.base._arrays import Floats
from bbbx.cuts._probing import Implications
from bbbx.cuts._root_solver import RootSolution, worthwhile_rise
from bbbx.cuts._rows import Rows
from bbbx.cuts._selection import select
from bbbx.cuts._separators import separate
from bbbx.cuts._tangents import RowTangents
from bbbx.model._model import Model
from bbbx.presolve._prepare import PresolvedModel

_ROUNDS = 20
#: The pool holds this many entries for each of the model's own, and this many more.
_POOL_PER_ENTRY, _POOL_SPARE = 2, 300
#: A cut further than this from the solution is slack.
_ACTIVE = 1e-6
#: The rounds end when the last few have together raised the bound by less than this share of
#: what is left to do: to reach the cutoff, or to make the cuts worth keeping.
_RECENT_ROUNDS, _STALLED = 2, 0.1


class RelaxationSolver(Protocol):
    """Solves the root with other linear rows, within a budget."""

    #: How much a row costs each node, as a share of what it costs P(S).
    row_cost: float

    @property
    def is_spent(self) -> bool: ...

    def solve(self, model: Model, start: Floats) -> RootSolution | None: ...


class CutPool(NamedTuple):
    """The cuts that hold up a solution of the root."""

    cuts: Rows
    root: RootSolution
    #: The root's value before the first round, and after each.
    values: tuple[float, ...]

    @classmethod
    def empty(cls, root: RootSolution) -> Self:
        return cls(Rows.none(), root, (root.value,))

    def at(self, root: RootSolution, cuts: Rows) -> Self:
        """After one more solve, with these cuts."""
        return type(self)(
            cuts.take(cuts.distance(root.x) > -_ACTIVE), root, (*self.values, root.value)
        )

    def target(self, cutoff: float, guess: float, row_cost: float = 1.0) -> float:
        """The value above which the cuts are worth keeping."""
        return self.values[0] + worthwhile_rise(self.values[0], cutoff, guess, row_cost)


def root_cuts(
    presolved: PresolvedModel,
    implications: Implications,
    solver: RelaxationSolver,
    pool: CutPool,
    cutoff: float,
    guess: float = math.inf,
) -> CutPool:
    """Add rounds while they pay, as judged by the cutoff and by a guess at the optimum."""
    model, tangents = presolved.model, RowTangents(presolved, implications.caps)
    rows, target = Rows.linear(model), pool.target(cutoff, guess, solver.row_cost)
    room = _POOL_PER_ENTRY * len(model.jacobian_pattern.rows) + _POOL_SPARE
    while len(pool.values) <= _ROUNDS and not solver.is_spent:
        if _has_stalled(pool.values, target, min(cutoff, guess)):
            break
        x = pool.root.x
        found = separate(rows.followed_by(pool.cuts), tangents, x, implications, model.integer)
        new = select(found, x, implications.caps, (room - len(pool.cuts.value)) // 2)
        larger = pool.cuts.followed_by(new)
        solved = solver.solve(rows.followed_by(larger).into(model), x) if new.size else None
        if solved is None:
            break
        pool = pool.at(solved, larger)
    return pool


def _has_stalled(values: tuple[float, ...], target: float, cutoff: float) -> bool:
    first, last = values[0], values[-1]
    if last >= cutoff or len(values) <= _RECENT_ROUNDS:
        return last >= cutoff
    left = target - last if last < target else min(cutoff - last, (last - first) / 5)
    return last - values[-1 - _RECENT_ROUNDS] <= _STALLED * left
