"""Tangents to a model's convex rows, as rows in its variables, from which cuts can be derived."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.cuts._blocks import Block, blocks_of, convex_sides
from bbbx.cuts._tangents import BlockTangents, add_tangents, tangents_for
from bbbx.lp._outward import Sums
from bbbx.lp._program import empty_program, rows_of
from bbbx.lp._rows import Rows
from bbbx.presolve._boxes import Box
from bbbx.presolve._presolved import PresolvedModel


class ConvexRows(NamedTuple):
    """Each row is one block, whose column is held at the row's limit."""

    tangents: BlockTangents
    limits: Floats

    @classmethod
    def of(cls, presolved: PresolvedModel, box: Box) -> Self | None:
        sides = list(convex_sides(presolved))
        whole = [Block(function, sign) for function, sign, _ in sides]
        if not (sides and (blocks := blocks_of(presolved.model.evaluator, whole))):
            return None
        tangents = tangents_for(blocks, *box, np.zeros(presolved.model.size))
        limits = np.array([limit for *_, limit in sides])
        return cls(replace(tangents, is_exact=True), limits)

    def planes(self, x: Floats) -> Rows:
        """The tangents at x."""
        tangents = self.tangents
        size, count = len(x), len(self.limits)
        entries = len(tangents.blocks.variables) + 2 * count
        program, columns = (
            empty_program(size + count, count, entries, size),
            np.append(x, self.limits),
        )
        program.unit[:] = 0.0  # nothing is given away for rounded data
        add_tangents(tangents, program, columns, -math.inf, np.zeros(count))
        rows = rows_of(program).negated()
        held, own = rows.only(rows.column >= size), rows.only(rows.column < size)
        limit = Sums.of(rows.limit).plus(held.row, columns[held.column]).rounded_up()
        return Rows.of(own.row, own.column, own.value, limit)
