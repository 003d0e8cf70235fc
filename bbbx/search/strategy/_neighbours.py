"""Pick integer variables that belong together, from the rows that they share."""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.model._model import Model


class Neighbours:
    def __init__(self, model: Model) -> None:
        rows, columns = model.jacobian_pattern
        # A product in the objective or a row links its two variables as a row of its own would.
        first, second = model.hessian_pattern
        pairs = model.rows + np.flatnonzero(first != second)
        self._rows = np.concatenate([rows, pairs, pairs])
        self._columns = np.concatenate([columns, first[first != second], second[first != second]])
        self._size = model.size
        self._row_length = np.maximum(np.bincount(self._rows), 1)

    def around(self, integers: Ints, count: int, x: Floats, random: np.random.Generator) -> Ints:
        """Spread heat from a few variables along the rows, and take the warmest integer ones."""
        in_use = integers[x[integers] != 0]
        sources = random.choice(in_use if len(in_use) else integers, random.integers(1, 5))
        heat = np.zeros(self._size)
        heat[sources] = 1.0
        for _ in range(3 if len(self._rows) else 0):
            in_rows = np.bincount(self._rows, heat[self._columns]) / self._row_length
            heat += 0.3 * np.bincount(self._columns, in_rows[self._rows], self._size)
        warmth = (heat[integers] + 1e-9) * random.lognormal(sigma=0.5, size=len(integers))
        return integers[np.argsort(-warmth)[:count]]
