"""The cut pool: cuts that were dear to find, kept so that they can come back to the program."""

from dataclasses import replace
from typing import Any

import numpy as np

from bbbx.base._arrays import Ints
from bbbx.compiled._decorators import kernel
from bbbx.lp._program import (
    LinearProgram,
    copy_rows,
    drop_slack_rows,
    enlarged,
    miss_of,
    row_count,
    without_rows,
)

#: A cut is violated if the point misses it by this share of its terms, and of one unit's swing.
_OF_TERMS, _OF_SWING = 1e-6, 1e-8


class CutPool:
    """Its cuts hold on the whole root box. One is forgotten once `life` points have left it slack.

    They are the rows of a second program, which has the columns and the point of the first.
    """

    def __init__(self, program: LinearProgram, life: int) -> None:
        self.cuts, self.life = without_rows(program), life
        self.size = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cuts": replace(self.cuts, rows=self.size)}

    def add(self, program: LinearProgram, rows: Ints) -> None:
        """Remember some of a program's rows."""
        cuts, entries = self.cuts, int((program.start[rows + 1] - program.start[rows]).sum())
        if self.size + len(rows) > len(cuts.y) or cuts.start[self.size] + entries > len(cuts.index):
            self.cuts = enlarged(cuts, len(rows), entries)
        copy_rows(program, rows, self.cuts)
        self.size += len(rows)

    def violated(self, most: int) -> Ints:
        """The places of the cuts that the point misses most. They hold until the next call."""
        drop_slack_rows(self.cuts, self.life, self.size // 10)
        _measure(self.cuts)
        self.size = row_count(self.cuts)
        found = np.flatnonzero(self.cuts.y[: self.size] > 1.0)
        self.cuts.age[found], self.cuts.row_basic[found] = 0, True  # as a program takes new rows
        return found[np.argsort(-self.cuts.y[found], kind="stable")[:most]]


@kernel
def _measure(cuts: LinearProgram) -> None:
    """Note in y by how many times the least violation that counts the point misses each cut."""
    for i in range(cuts.rows):
        missed, size, swing = miss_of(cuts, i, cuts.x)
        cuts.y[i] = missed / (_OF_TERMS * size + _OF_SWING * swing + 1e-300)
        cuts.row_basic[i] = cuts.y[i] < -1.0
