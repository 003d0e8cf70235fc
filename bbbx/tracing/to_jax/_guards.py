"""Keep the branch that a SELECT does not take out of reverse-mode derivatives.

The untaken branch receives a cotangent of 0, but 0 times an infinite or undefined slope is NaN:
`sqrt(x) if x > 0 else 0` would have no gradient at x = −1. So each value that enters a branch
passes a guard, which is the identity, and whose derivative is selected by the same condition.
"""

from typing import NamedTuple

from bbbx.operators._operator import Op

#: Operations on (condition, value) that let derivatives through if the condition holds, or fails.
GUARD_IF, GUARD_ELSE = -1, -2

Row = list[int]  # op, a, b, c


class _Branch(NamedTuple):
    """One side of a condition, inside another branch. Branch 0 is the whole graph."""

    outer: int
    depth: int
    guard: int
    condition: int


class _Branches:
    """The tree of branches."""

    def __init__(self) -> None:
        self.all = [_Branch(0, 0, GUARD_IF, 0)]
        self._numbers: dict[_Branch, int] = {}

    def of_operands(self, row: Row, branch: int) -> tuple[int, int, int]:
        """The branches in which a row of this branch needs its three operands."""
        if row[0] != Op.SELECT:
            return branch, branch, branch
        return branch, self._side(branch, GUARD_IF, row[1]), self._side(branch, GUARD_ELSE, row[1])

    def common(self, one: int, other: int) -> int:
        """The innermost branch that holds both."""
        while one != other:
            if self.all[one].depth < self.all[other].depth:
                one, other = other, one
            one = self.all[one].outer
        return one

    def _side(self, outer: int, guard: int, condition: int) -> int:
        side = _Branch(outer, self.all[outer].depth + 1, guard, condition)
        if side not in self._numbers:
            self._numbers[side] = len(self.all)
            self.all.append(side)
        return self._numbers[side]


def guard_branches(rows: dict[int, Row], outputs: list[int], varies: list[bool]) -> dict[int, Row]:
    """Add the guards to the rows, which are keyed by register and in order of evaluation."""
    branches = _Branches()
    home = _homes(rows, outputs, branches)
    guarded: dict[int, Row] = {}
    guards: dict[tuple[int, int], int] = {}

    def entering(register: int, branch: int) -> int:
        if not varies[register]:
            return register
        crossed, inner = [], branch
        while inner != home.get(register, 0) and (register, inner) not in guards:
            crossed.append(inner)
            inner = branches.all[inner].outer
        value = guards.get((register, inner), register)
        for inner in reversed(crossed):
            side, guard = branches.all[inner], len(varies) + len(guards)
            guarded[guard] = [side.guard, side.condition, value, side.condition]
            value = guards[register, inner] = guard
        return value

    for register, row in rows.items():
        needed_in = branches.of_operands(row, home[register])
        guarded[register] = [row[0], *map(entering, row[1:], needed_in)]
    return _in_order(guarded, outputs)


def _homes(rows: dict[int, Row], outputs: list[int], branches: _Branches) -> dict[int, int]:
    """For each row, the innermost branch that holds all of its uses."""
    home = dict.fromkeys(outputs, 0)
    for register, row in reversed(rows.items()):
        needed_in = branches.of_operands(row, home[register])
        for operand, branch in zip(row[1:], needed_in, strict=True):
            if operand in rows:
                home[operand] = branches.common(home.get(operand, branch), branch)
    return home


def _in_order(rows: dict[int, Row], outputs: list[int]) -> dict[int, Row]:
    """Put each row after its operands: a condition may have come after the branch it guards."""
    ordered: dict[int, Row] = {}
    stack = [register for register in outputs if register in rows]
    while stack:
        row = rows[stack[-1]]
        waiting = [
            operand for operand in set(row[1:]) if operand in rows and operand not in ordered
        ]
        if waiting:
            stack += waiting
        else:
            ordered[stack.pop()] = row
    return ordered
