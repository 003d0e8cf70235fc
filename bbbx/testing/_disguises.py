"""Changes that keep a problem solved, and add what real models have: penalties and big-Ms."""

import math

from bbbx.testing._draws import Draws
from bbbx.testing._formula import Formula
from bbbx.testing._solved import Solved


def disguise(draw: Draws, solved: Solved) -> None:
    """Apply each change, or do not."""
    for change in (_bound_as_row, _penalty, _steep_slack, _small_gain, _switch, _either_or):
        if draw.number(0, 3) == 3:
            change(draw, solved)


def widened(draw: Draws, bound: float, outward: int) -> float:
    """A bound moved outward by up to 1e9, or removed. `outward` is 1 or −1."""
    return bound + outward * (10.0 ** draw.number(0, 9) if draw.number(0, 1) else math.inf)


def _bound_as_row(draw: Draws, solved: Solved) -> None:
    j, outward = draw.number(0, solved.size - 1), 2 * draw.number(0, 1) - 1
    side = solved.upper if outward > 0 else solved.lower
    if math.isfinite(side[j]):
        solved.inequalities.append(solved.linear({j: outward}, -outward * side[j]))
        side[j] = widened(draw, side[j], outward)


def _slack(draw: Draws, solved: Solved) -> int:
    return solved.add(0, (math.inf, 1, 1000)[draw.number(0, 2)], best=0)


def _penalty(draw: Draws, solved: Solved) -> None:
    """A slack that eases a row, at a price so far above any multiplier that it stays at 0."""
    slack = _slack(draw, solved)
    solved.objective += solved.linear({slack: 1e9})
    if solved.inequalities and solved.best is not None and draw.number(0, 1):
        solved.inequalities[0] += solved.linear({slack: -1})


def _steep_slack(draw: Draws, solved: Solved) -> None:
    """A variable that only tightens a row, and steeply. So it may as well be 0."""
    if solved.inequalities:
        slack, i = _slack(draw, solved), draw.number(0, len(solved.inequalities) - 1)
        solved.inequalities[i] += solved.linear({slack: 10.0 ** draw.number(3, 9)})


def _small_gain(draw: Draws, solved: Solved) -> None:
    """A small slope over a long range, which is worth a few units in all."""
    length = 10.0 ** draw.number(2, 9)
    gain = solved.add(0, length, best=length)
    solved.objective += solved.linear({gain: -draw.number(1, 9) / length})


def big_m(solved: Solved, size: float, boolean: int, binds_at: int) -> Formula:
    """0 where the Boolean is `binds_at`, and otherwise −size. As a product, it is exact at both."""
    return solved.ridge("line", -size, {boolean: 1 - 2 * binds_at}, binds_at)


def _huge(draw: Draws) -> float:
    return draw.number(1, 9) * 10.0 ** draw.number(4, 13)


def _switch(draw: Draws, solved: Solved) -> None:
    """Either an amount up to some capacity is gained, or a reward for doing without it."""
    capacity, reward, off = draw.number(1, 99) / 10, draw.number(1, 10), draw.number(0, 1)
    is_used = capacity > reward
    amount = solved.add(0, capacity, best=capacity * is_used)
    boolean = solved.add(0, 1, best=off ^ is_used, integer=True)
    solved.inequalities.append(
        solved.linear({amount: 1}) + big_m(solved, _huge(draw), boolean, off)
    )
    slopes = {amount: -1.0, boolean: reward * (1 - 2 * off)}
    solved.objective += solved.linear(slopes, reward * (off - 1))


def _either_or(draw: Draws, solved: Solved) -> None:
    """A row g ≤ 0 becomes "g ≤ 0 or g ≤ −1", which says the same."""
    if solved.inequalities:
        i, off = draw.number(0, len(solved.inequalities) - 1), draw.number(0, 1)
        boolean = solved.add(0, 1, best=off, integer=True)
        row = solved.inequalities[i]
        solved.inequalities[i] = row + big_m(solved, _huge(draw), boolean, off)
        solved.inequalities.append(row.plus(1) + big_m(solved, _huge(draw), boolean, 1 - off))
