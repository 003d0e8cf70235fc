"""The generalised reduced gradient method, compiled with Numba. docs/method.md describes it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from bbbx import Answer, Capabilities, InputError, Model, Request
from bbbx_grg._solver import Solver, SparingSolver

__all__ = ["GRG"]


def _limited(grg: "GRG", iterations: int) -> "GRG":
    return replace(grg, max_iterations=iterations)


@dataclass(frozen=True)
class GRG:
    """The generalised reduced gradient method, warm-started from the parent's point and basis."""

    #: The most linearisations in one attempt at a node.
    max_iterations: int = 300
    #: Beyond this many superbasics, or sooner on a sparse problem, conjugate gradients replace
    #: the dense reduced Hessian.
    max_superbasics: int = 1000

    capabilities = Capabilities(
        borrows_arrays=True,
        with_iteration_limit=_limited,
        second_opinion="slsqp",
    )

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, int) or value < 1:
                raise InputError(f"GRG's {name} must be a positive integer, not {value!r}")

    def prepare(self, model: Model) -> Callable[[Request], Answer]:
        """Scale the model and allocate all that its solves need."""
        solver = SparingSolver if model.evaluator.hessian_is_dear else Solver
        return solver(model, self.max_iterations, self.max_superbasics)
