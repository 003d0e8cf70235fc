"""How much work a proof for a non-convex problem gets, when the user has not said."""

import math

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.presolve._prepare import Prepared

#: The nodes that a proof gets, unless its end is in sight.
PROOF_NODES = 5_000
#: The estimated size of an α-shifted tree whose end is in sight.
SHIFTED_NODES = 100_000
_LEAVES_TO_EVALUATE = 2_000_000
_LEAVES_TO_SOLVE = 5_000


def is_proof_in_sight(prepared: Prepared) -> bool:
    """Whether even a full enumeration of the variables that are not convex would be quick."""
    needed = prepared.convex_once_fixed
    if needed is None:
        return False
    return is_enumerable(prepared) or _log_leaves(prepared, needed) <= math.log(_LEAVES_TO_SOLVE)


def is_enumerable(prepared: Prepared) -> bool:
    integer = prepared.model.integer
    most = _LEAVES_TO_EVALUATE if integer.all() else _LEAVES_TO_SOLVE
    return _log_leaves(prepared, integer) <= math.log(most)


def _log_leaves(prepared: Prepared, variables: Mask) -> float:
    return float(np.log1p((prepared.upper - prepared.lower)[variables]).sum())
