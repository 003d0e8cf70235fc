"""What an operator is, and its number on the tape.

Operators come in families, one to a file. A family has

- `OPERATORS`, with the facts about each;
- `enclose(op, first, second)`, the range of the result from those of the operands;
- `operands(op, z, a, b)`, the inverse: where the operands are, given that they are numbers in a
  and b and that the result is in z;
- `estimate(op, facet, box)`, the linear estimators of `_estimator.py`. A family of curves says only
  where each is convex, and `_envelopes.py` draws the lines.

`_catalogue.py` gathers the facts, and `_dispatch.py` the compiled rules.
A smooth function of one argument needs only an entry in `_smooth.py`.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from typing import Any

from bbbx.compiled._decorators import track

track(__name__)


class Op(IntEnum):
    """An operation on the registers a, b and c. Truth values are 0.0 and 1.0.

    These are names for the numbers. An operator that no other code mentions can do without one.
    """

    ADD = 0
    MUL = 1
    SUB = 2
    DIV = 3
    NEG = 4
    SQUARE = 5
    POW = 6  # a ** b; a negative a needs an integral b
    SQRT = 7
    EXP = 8
    LOG = 9
    LOG1P = 10
    EXPM1 = 11
    SIN = 12
    COS = 13
    TAN = 14
    ASIN = 15
    ACOS = 16
    ATAN = 17
    ATAN2 = 18
    SINH = 19
    COSH = 20
    TANH = 21
    ASINH = 22
    ACOSH = 23
    ATANH = 24
    LOGISTIC = 25
    LOGADDEXP = 26
    ERF = 27
    ERFC = 28
    ABS = 29
    SIGN = 30
    FLOOR = 31
    RINT = 32  # halves go to the even neighbour
    MAX = 33  # NaN if either is
    MIN = 34
    LT = 35
    LE = 36
    EQ = 37
    SELECT = 38  # b if a is not 0, else c


@dataclass(frozen=True)
class Operator:
    """The facts that every operator has."""

    #: Its number on the tape. The numbers have no gaps.
    code: int
    #: A function from `arity` floats to a float: one that Numba knows, or a routine.
    value: Callable[..., Any]
    _: KW_ONLY
    arity: int = 1
    #: The JAX primitive that is lowered to just this, and is the function's name in `jax.lax`.
    primitive: str | None = None
    #: For a curve, its slope in the first operand, from the same operands. Only tangents use it.
    slope: Callable[..., Any] | None = None
    commutative: bool = False
    #: Finite operands give a finite result, short of an overflow in a sum or product.
    tame: bool = False
    #: An operand that is NaN may still give a number.
    absorbs_nan: bool = False
