"""Compare criteria, rankers or backends on a set of problems, as the paper does in §II."""

from bbbx.study._compare import compare
from bbbx.study._rankings import Standing, abadie, colville
from bbbx.study._study import Run, Study

__all__ = ["Run", "Standing", "Study", "abadie", "colville", "compare"]
