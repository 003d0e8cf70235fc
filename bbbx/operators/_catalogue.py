"""All the operators by number, and the sets of them that the analyses ask for."""

from collections.abc import Iterable

import numpy as np

from bbbx.base._arrays import Mask
from bbbx.compiled._decorators import track
from bbbx.operators import (
    _arithmetic,
    _bivariate,
    _choices,
    _comparisons,
    _powers,
    _smooth,
    _staircases,
)
from bbbx.operators._operator import Operator

track(__name__)

_FAMILIES = (_arithmetic, _powers, _smooth, _bivariate, _choices, _staircases, _comparisons)

#: Indexed by `code`.
OPERATORS: list[Operator] = sorted(
    (operator for family in _FAMILIES for operator in family.OPERATORS), key=lambda o: o.code
)
SMOOTH = {function.code: function for function in _smooth.OPERATORS}

#: The operations that choose between two smooth sides.
CHOICES = tuple(operator.code for operator in _choices.OPERATORS)
COMPARISONS = tuple(operator.code for operator in _comparisons.OPERATORS)
#: The operations that are piecewise constant. Their values are whole.
JUMPS = (*(operator.code for operator in _staircases.OPERATORS), *COMPARISONS)


def mask_of(operators: Iterable[Operator]) -> Mask:
    """A set of operators that compiled code, or a column of a tape's code, can index."""
    return np.isin(np.arange(len(OPERATORS)), [operator.code for operator in operators])


IS_COMPARISON = mask_of(_comparisons.OPERATORS)
IS_JUMP = IS_COMPARISON | mask_of(_staircases.OPERATORS)
IS_COMMUTATIVE = mask_of(operator for operator in OPERATORS if operator.commutative)
IS_TAME = mask_of(operator for operator in OPERATORS if operator.tame)
