"""Rounds of cuts at the root: solve, cut the solution off, and drop the cuts that went slack."""

from bbbx.cuts._probing import Facts
from bbbx.cuts._root_solver import Root, RootSolver, worthwhile_rise
from bbbx.cuts._rows import Rows
from bbbx.cuts._selection import select
from bbbx.cuts._separators import separate
from bbbx.cuts._tangents import Tangents
from bbbx.presolve._prepare import Prepared

_ROUNDS = 20
#: The pool holds this many entries for each of the model's own, and this many more.
_POOL_PER_ENTRY, _POOL_SPARE = 2, 300
#: A cut further than this from the solution is slack.
_ACTIVE = 1e-6
#: The rounds end when the last few have together raised the bound by less than this share of
#: what is left to do: to reach the cutoff, or to make the cuts worth keeping.
_RECENT_ROUNDS, _STALLED = 2, 0.1


def root_cuts(
    prepared: Prepared, facts: Facts, solver: RootSolver, root: Root, cutoff: float
) -> Rows:
    """The cuts that hold up the last solution, or none if its value has hardly risen."""
    model, tangents = prepared.model, Tangents(prepared, facts.caps)
    rows, pool, values = Rows.linear(model), Rows.none(), [root.value]
    room = _POOL_PER_ENTRY * len(model.jacobian_pattern.rows) + _POOL_SPARE
    target = root.value + worthwhile_rise(root.value, cutoff)
    while len(values) <= _ROUNDS and not (solver.is_spent or _has_stalled(values, target, cutoff)):
        found = separate(rows.followed_by(pool), tangents, root.x, facts, model.integer)
        new = select(found, root.x, facts.caps, (room - len(pool.value)) // 2)
        larger = pool.followed_by(new)
        solved = solver.solve(rows.followed_by(larger).into(model), root.x) if new.size else None
        if solved is None:
            break
        root, pool = solved, larger.take(larger.distance(solved.x) > -_ACTIVE)
        values.append(root.value)
    return pool if root.value > target else Rows.none()


def _has_stalled(values: list[float], target: float, cutoff: float) -> bool:
    first, last = values[0], values[-1]
    if last >= cutoff or len(values) <= _RECENT_ROUNDS:
        return last >= cutoff
    left = target - last if last < target else min(cutoff - last, (last - first) / 5)
    return last - values[-1 - _RECENT_ROUNDS] <= _STALLED * left
