"""What a rule for one idiom may ask of the rules of composition, which in turn call it."""

from typing import Protocol

from bbbx.interval._expressions import Expressions
from bbbx.interval._sums import Sum


class CurvatureRules(Protocol):
    """`Curvature` implements this, and documents it."""

    graph: Expressions

    def of(self, node: int) -> int: ...

    def of_term(self, node: int) -> int: ...

    def of_logarithm(self, node: int) -> int: ...

    def affine_pair(self, term: int) -> tuple[Sum, Sum] | None: ...
