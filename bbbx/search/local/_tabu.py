"""Tabu search (Glover) over the integer variables, with the others held.

An iteration evaluates two batches: the steps, and then some moves of several steps. It goes to the
best point that it has not been to, even uphill. Rows may be violated, at a price that rises while
they are and falls while none is, so the search swings about the edge of the feasible set.
"""

import math
from collections.abc import Callable

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints, Mask
from bbbx.base._tolerances import FEASIBILITY
from bbbx.compiled._decorators import kernel
from bbbx.model._model import Model
from bbbx.search.local._slots import Slots, Steps
from bbbx.search.state._batches import Batch, evaluate, work_of_point

_STEPS, _ENTRIES = 512, 400_000  # in a batch at most, and the numbers in its points and rows
_PAIR_ENTRIES = 2_000_000  # that the prediction of pairs may read
_PAIRS = 32  # of each kind
_DEARER, _CHEAPER, _PRICES = 1.4, 1.25, (1e-3, 1e6)
_UNDEFINED = 1e12  # the merit of a point at which a function is not a number
_TENURE, _SLOTS_PER_TENURE = 3, 8  # a slot that has moved rests for up to this many iterations
_REMEMBERED = 2_000  # points
_WORK_OF_ITERATION = 1_000_000  # in NumPy


class Tabu:
    def __init__(
        self,
        model: Model,
        slots: Slots,
        random: np.random.Generator,
        spend: Callable[[int], None],
    ) -> None:
        """`spend` is told of the work as it is done."""
        self._model, self._slots, self._random, self._spend = model, slots, random, spend
        entries = model.size + 4 * model.rows
        self._most_steps = min(_STEPS, max(_ENTRIES // entries, 8))
        self._work_of_point = work_of_point(model)
        self._hash = random.random(model.size)
        self._price = np.ones(model.rows)
        #: How many points it has evaluated.
        self.evaluations = 0

    def start(self, x: Floats, multipliers: Floats | None = None) -> None:
        """A row that has a multiplier, and not NaN, is not a constraint but a term of the cost."""
        model = self._model
        multipliers = np.full(model.rows, np.nan) if multipliers is None else multipliers
        is_term = ~np.isnan(multipliers)
        self._lower = np.where(is_term, -np.inf, model.row_lower - FEASIBILITY / 2)
        self._upper = np.where(is_term, np.inf, model.row_upper + FEASIBILITY / 2)
        self._multipliers = np.nan_to_num(multipliers)
        #: The best feasible point since the start, its cost, and the iterations since it was met.
        self.best: Floats | None = None
        self.least, self.idle = math.inf, 0
        self._visited: list[float] = []
        self._frozen = np.zeros(self._slots.count, np.int64)
        self._go_to(self._evaluate(self._slots.settled(x)[None]), 0)

    def iterate(self) -> None:
        self.idle += 1
        self._spend(_WORK_OF_ITERATION)
        random, steps = self._random, self._slots.steps(self.x, self._random)
        if not len(steps.slot):  # a variable is too large for a step to change it
            return
        if len(steps.slot) > self._most_steps:
            steps = steps.at(random.permutation(len(steps.slot))[: self._most_steps])
        each = np.arange(len(steps.slot))
        singles = self._evaluate(steps.points(self.x, each[:, None]))
        self._weigh(singles)
        merits, is_free = self._merits(singles), self._frozen[steps.slot] <= 0
        moves = self._moves(steps, singles, merits, is_free)
        several = self._evaluate(steps.points(self.x, moves))

        batch = Batch(*(np.concatenate(pair) for pair in zip(singles, several, strict=True)))
        merits = np.concatenate([merits, self._merits(several)])
        is_allowed = np.concatenate([is_free, is_free[moves].all(axis=1)])
        if not self.idle:  # aspiration: the best point so far is never tabu
            is_allowed |= batch.objective <= self.least
        is_allowed &= ~np.isin(self._keys(batch.points), self._visited)
        order = random.permutation(len(merits))  # so that ties are broken at random
        choice = int(order[np.where(is_allowed, merits, np.inf)[order].argmin()])
        moved = steps.slot[moves[choice - len(each)] if choice >= len(each) else [choice]]
        self._frozen -= 1
        if self.idle:
            self._frozen[moved] = random.integers(
                0, _TENURE + self._slots.count // _SLOTS_PER_TENURE, len(moved)
            )
        self._go_to(batch, choice)

    def _go_to(self, batch: Batch, place: int) -> None:
        self.x, self._objective, self._rows = (part[place] for part in batch)
        self._visited = [*self._visited[-_REMEMBERED:], float(self._keys(self.x))]
        is_violated = self._violations(self._rows) > 0.0
        factor = np.where(is_violated, _DEARER, 1.0) if is_violated.any() else 1 / _CHEAPER
        self._price = (self._price * factor).clip(*_PRICES)

    def _keys(self, points: Floats) -> Floats:
        return (points * self._hash).sum(axis=-1)

    def _evaluate(self, points: Floats) -> Batch:
        _, objective, rows = evaluate(self._model, points)
        if self._multipliers.any():
            objective = objective + (rows * self._multipliers).sum(axis=1)
        is_feasible = np.isfinite(objective) & (self._violations(rows) == 0.0).all(axis=1)
        if (feasible := np.where(is_feasible, objective, np.inf)).min() < self.least:
            self.best, self.least, self.idle = points[feasible.argmin()].copy(), feasible.min(), 0
        self.evaluations += len(points)
        self._spend(len(points) * self._work_of_point)
        return Batch(points, objective, rows)

    def _violations(self, rows: Floats) -> Floats:
        return np.maximum(np.maximum(self._lower - rows, rows - self._upper), 0.0)

    def _weigh(self, singles: Batch) -> None:
        """Measure each function in units of what a step does to it."""
        self._unit = float(_typical(singles.objective - self._objective))
        self._weights = self._price / _typical(singles.rows - self._rows)

    def _merits(self, batch: Batch) -> Floats:
        base = self._objective if math.isfinite(self._objective) else 0.0
        cost, penalties = (batch.objective - base) / self._unit, self._violations(batch.rows)
        penalties *= self._weights
        penalty = np.where(np.isfinite(penalties), penalties, _UNDEFINED).sum(axis=1)
        return np.where(np.isfinite(cost), cost, _UNDEFINED) + penalty

    def _moves(self, steps: Steps, singles: Batch, merits: Floats, is_free: Mask) -> Ints:
        """The moves of several steps, padded by repeating a step."""
        free = np.flatnonzero(is_free) if is_free.any() else np.arange(len(merits))
        pairs = np.vstack([self._predicted(steps, singles, free), self._adjacent(steps, free)])
        pairs = np.where(steps.slot[pairs[:, :1]] == steps.slot[pairs], pairs[:, :1], pairs)
        runs = self._greedy(steps, merits, free)
        return np.vstack([np.pad(pairs, ((0, 0), (0, runs.shape[1] - 2)), "edge"), runs])

    def _predicted(self, steps: Steps, singles: Batch, free: Ints) -> Ints:
        """The pairs that are best if effects add up, as they do in a linear row: so also swaps."""
        change = np.nan_to_num((singles.rows[free] - self._rows) * self._weights, nan=0.0)
        cost = np.nan_to_num(
            (singles.objective[free] - self._objective) / self._unit, nan=_UNDEFINED
        )
        below, above = ((end - self._rows) * self._weights for end in (self._lower, self._upper))
        matters = (2 * change.min(axis=0) < below) | (2 * change.max(axis=0) > above)
        change = np.ascontiguousarray(change[:, matters])
        count = max(_PAIR_ENTRIES // (change.size + len(free)), 4)
        anchors = self._random.permutation(len(free))[:count]
        partners, merits = best_partners(
            anchors, steps.slot[free], cost, change, below[matters], above[matters]
        )
        self._spend(len(anchors) * (change.size // 4 + 2 * len(free)))
        pairs = np.sort(np.column_stack([anchors, partners]), axis=1)
        _, distinct = np.unique(pairs[:, 0] * len(free) + pairs[:, 1], return_index=True)
        return free[pairs[distinct[np.argsort(merits[distinct])[:_PAIRS]]]]

    def _adjacent(self, steps: Steps, free: Ints) -> Ints:
        """Opposite steps in slots that are close. In a schedule, each makes up for the other."""
        random, slot = self._random, steps.slot
        rise = np.sign(steps.value - self.x[steps.variable] + 2 * (steps.variable - steps.cleared))
        first, second = free[random.integers(len(free), size=(2, 100 * _PAIRS))]
        distance = np.abs(slot[first] - slot[second])
        remoteness = np.where(distance, distance, np.inf) + 4.0 * (rise[first] == rise[second])
        keys = np.minimum(first, second) * len(slot) + np.maximum(first, second)
        keys, distinct = np.unique(keys, return_index=True)
        chosen = np.argsort(remoteness[distinct] * random.uniform(1, 2, len(keys)))[:_PAIRS]
        return np.column_stack(np.divmod(keys[chosen], len(slot)))

    def _greedy(self, steps: Steps, merits: Floats, free: Ints) -> Ints:
        """The best steps of different slots together: all that gain, half of them, and so on."""
        here = Batch(self.x[None], np.array([self._objective]), self._rows[None])
        gaining = free[merits[free] < self._merits(here)[0]]
        gaining = gaining[np.argsort(merits[gaining])]
        best = gaining[np.sort(np.unique(steps.slot[gaining], return_index=True)[1])]
        if len(best) < 3:
            return np.zeros((0, 2), np.int64)
        lengths = len(best) >> np.arange(int(math.log2(len(best))))
        return best[np.minimum(np.arange(len(best)), lengths[:, None] - 1)]


def _typical(changes: Floats) -> Floats:
    """The geometric mean size of each column's changes, or 1 if it has none."""
    counts = np.isfinite(changes) & (changes != 0.0)
    logarithms = np.log(np.where(counts, np.abs(changes), 1.0))
    return np.exp(logarithms.sum(axis=0) / np.maximum(counts.sum(axis=0), 1))


@kernel
def best_partners(
    anchors: Ints, slot: Ints, cost: Floats, change: FloatMatrix, below: Floats, above: Floats
) -> tuple[Ints, Floats]:
    """For each anchor, the step in another slot that gives the least merit with it, and that merit.

    Step i costs `cost[i]`, and moves the rows by `change[i]`. A row's move is free of charge from
    `below` to `above`. An anchor with no partner is paired with itself.
    """
    partners, merits = anchors.copy(), np.full(len(anchors), np.inf)
    for place, i in enumerate(anchors):
        for j in range(len(slot)):
            merit = cost[i] + cost[j] if slot[i] != slot[j] else np.inf
            for row in range(len(below)):
                if not merit < merits[place]:
                    break
                move = change[i, row] + change[j, row]
                merit += max(below[row] - move, move - above[row], 0.0)
            if merit < merits[place]:
                partners[place], merits[place] = j, merit
    return partners, merits
