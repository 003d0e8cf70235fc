"""What a separator is, and what it gets. The separators are listed in `_separators.py`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Floats, IntMatrix, Mask
from bbbx.cuts._convex_rows import ConvexRows
from bbbx.cuts._probing import Implications
from bbbx.lp._relaxation import LPRelaxation
from bbbx.lp._rows import Rows
from bbbx.model._model import Model
from bbbx.result._values import Stats


@dataclass(frozen=True, eq=False)
class Formulation:
    """The columns that cuts are written in: the model's variables, and then any lifted ones."""

    model: Model
    #: Their box at the root.
    lower: Floats
    upper: Floats
    integer: Mask
    #: A row (op, z, a, b, c) with op ≥ 0 says that column z is op(a, b, c).
    terms: IntMatrix = field(default_factory=lambda: np.zeros((0, 5), np.int64))
    #: These are there once the model has been probed.
    implications: Implications | None = None
    convex_rows: ConvexRows | None = None

    @cached_property
    def linear_rows(self) -> Rows:
        return Rows.linear(self.model)


@dataclass(eq=False)
class Round:
    """One solution that is to be cut off."""

    formulation: Formulation
    relaxation: LPRelaxation
    x: Floats
    #: A local separator's cuts need hold only in this box. It may be the root's at any node.
    lower: Floats
    upper: Floats
    #: A separator adds its work to these.
    stats: Stats

    @cached_property
    def rows(self) -> Rows:
        """Rows that hold everywhere: the linear ones, the cuts that bind, and tangents at x."""
        rows = self.formulation.linear_rows.followed_by(self.relaxation.binding_cuts()[0])
        convex = self.formulation.convex_rows
        return rows.followed_by(convex.planes(self.x)) if convex else rows


#: Returns rows a·x ≤ limit that hold at every feasible point. The caller drops those that x meets.
Separate = Callable[[Round], Rows]


class Timing(Enum):
    """When a separator is called."""

    #: In the rounds of cuts that follow probing, and at the root of the global search.
    ROOT = "root"
    #: There, and at every node that a linear program bounds.
    ANY_NODE = "any node"


class Separator(NamedTuple):
    #: The origin of its cuts.
    name: str
    timing: Timing
    #: Called once for each relaxation. It returns None if it has nothing to do there.
    prepare: Callable[[Formulation], Separate | None]
    #: Whether its cuts rest on the round's box, and so hold only in that subtree.
    is_local: bool = False
