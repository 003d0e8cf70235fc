"""Functions with small whole coefficients, which run in NumPy and in JAX and print as algebra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

#: For each kind of ridge: its function, given the array module, and how it is written.
SHAPES: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "square": (lambda xp, t: t**2, "({})²"),
    "exp": (lambda xp, t: xp.exp(t / 8), "exp(({})/8)"),
    "softplus": (lambda xp, t: xp.logaddexp(t, 0.0), "softplus({})"),
    "sin": (lambda xp, t: xp.sin(t), "sin({})"),
    "cos": (lambda xp, t: xp.cos(t), "cos({})"),
}


class Ridge(NamedTuple):
    """weight·shape(slopes·x + offset)."""

    shape: str
    weight: float
    slopes: tuple[int, ...]
    offset: float


class Monomial(NamedTuple):
    """weight times the product of some variables."""

    weight: float
    factors: tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    """constant + linear·x + the ridges + the monomials."""

    linear: tuple[float, ...]
    constant: float = 0.0
    ridges: tuple[Ridge, ...] = ()
    monomials: tuple[Monomial, ...] = ()

    def __call__(self, x: Any) -> Any:
        """The value at x, or at each row of x. Like terms share one operation, to trace quickly."""
        xp = x.__array_namespace__()
        total = x @ np.array(self.linear, float) + self.constant
        for shape in sorted({ridge.shape for ridge in self.ridges}):
            alike = [ridge[1:] for ridge in self.ridges if ridge.shape == shape]
            weights, slopes, offsets = (np.array(part, float) for part in zip(*alike, strict=True))
            total = total + SHAPES[shape][0](xp, x @ slopes.T + offsets) @ weights
        for degree in sorted({len(term.factors) for term in self.monomials}):
            terms = [term for term in self.monomials if len(term.factors) == degree]
            picks = np.eye(len(self.linear))[np.array([term.factors for term in terms]).T]
            product = x @ picks[0].T
            for pick in picks[1:]:
                product = product * (x @ pick.T)
            total = total + product @ np.array([term.weight for term in terms], float)
        return total

    def plus(self, amount: float) -> "Formula":
        return replace(self, constant=self.constant + float(amount))

    def __str__(self) -> str:
        terms = [
            (ridge.weight, SHAPES[ridge.shape][1].format(Formula(ridge.slopes, ridge.offset)))
            for ridge in self.ridges
        ]
        terms += [(m.weight, "·".join(f"x{j}" for j in m.factors)) for m in self.monomials]
        terms += [(weight, f"x{j}") for j, weight in enumerate(self.linear)]
        return _sum([*terms, (self.constant, "")])


def _sum(terms: Sequence[tuple[float, str]]) -> str:
    written = [f"{weight:g}·{name}" if name else f"{weight:g}" for weight, name in terms if weight]
    return " + ".join(written).replace("+ -", "- ") or "0"
