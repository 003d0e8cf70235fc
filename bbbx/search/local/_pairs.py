"""Predict pairs of steps from the steps alone, as if their effects added up."""

import numpy as np

from bbbx.base._arrays import FloatMatrix, Floats, Ints
from bbbx.compiled._decorators import kernel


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
