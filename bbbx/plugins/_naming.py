"""What a criterion, ranker or splitter is told about the variables."""

from collections.abc import Sequence

import numpy as np

from bbbx.base._arrays import Mask


class Naming:
    """The names of the flat model's variables, and which are the user's own.

    Presolve and the linear relaxation add variables after those. The trace calls them `#7` too.
    """

    def __init__(self, names: Sequence[str], own: Mask) -> None:
        self._names, self._own = tuple(names), own

    def names(self, size: int) -> tuple[str, ...]:
        if len(self._names) < size:
            self._names += tuple(f"#{j}" for j in range(len(self._names), size))
        return self._names[:size]

    def own(self, size: int) -> Mask:
        return np.pad(self._own[:size], (0, max(size - len(self._own), 0)))
