"""The statement of a problem."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bbbx.base._errors import InputError
from bbbx.problem._layout import Layout

# A trace stays valid when these change.
_NOT_TRACED = frozenset({"args", "convex", "x0", "constraint_names", "_traces"})


@dataclass(eq=False, repr=False)
class Problem:
    """Minimise `objective(x, *args)` with `inequalities(x, *args) ≤ 0` and `equalities(…) = 0`.

    The functions are plain JAX functions. Each solve traces them in float64, so it sees the
    values that they read as those are then.

    Attributes:
        objective: Returns one number.
        variables: Any pytree of `Real`, `Integer`, `Boolean`, `Variable`, `Discrete`, `OneOf` and
            `SemiContinuous`. The functions get x as the same pytree of float64 arrays.
        inequalities: Returns any pytree of arrays. Every entry must be at most 0.
        equalities: Returns any pytree of arrays. Every entry must be 0.
        args: More arguments for the functions, which a solve may replace.
        maximize: Whether to maximise the objective.
        convex: `None` has bbbx try to prove the continuous relaxation convex, `True` is your word
            for it, and `False` forces the non-convex search.
        x0: The start for a solve that is given none, shaped like `variables`.
        names: A name for each scalar variable, in JAX's pytree order and then in C order.
        constraint_names: A name for each entry of the inequalities, and then of the equalities.
    """

    objective: Callable[..., Any]
    variables: Any
    _: KW_ONLY
    inequalities: Callable[..., Any] | None = None
    equalities: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    maximize: bool = False
    convex: bool | None = None
    x0: Any = None
    names: Sequence[str] | None = None
    constraint_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            raise InputError(
                f"the objective must be a function of x, got {type(self.objective).__name__}. "
                "The call is Problem(objective, variables)."
            )
        for role in ("inequalities", "equalities"):
            function = getattr(self, role)
            if function is not None and not callable(function):
                raise InputError(
                    f"{role} must be one function, got {type(function).__name__}. "
                    "For several constraints, have it return a list or a dict of arrays."
                )
        self.maximize = _truth(self.maximize, "maximize must be True or False")
        if self.convex is not None:
            self.convex = _truth(self.convex, "convex must be True, False or None")
        self.args = () if self.args is None else as_arguments(self.args)
        layout = layout_of(self)
        if self.x0 is not None:
            layout.flatten(self.x0)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _NOT_TRACED:
            self._traces: list[Any] = []
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traces"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy starts with no traces, as a new problem does."""
        for name, value in state.items():
            setattr(self, name, value)

    def __repr__(self) -> str:
        layout, sense = layout_of(self), "maximise" if self.maximize else "minimise"
        return f"<Problem: {sense} over {layout.size} variables, {layout.integer.sum()} integer>"


def _truth(value: Any, requirement: str) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise InputError(f"{requirement}, got {value!r}.")
    return bool(value)


def as_arguments(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def traces_of(problem: Problem) -> list[Any]:
    """Where the traces of a problem's functions are kept, the latest first."""
    return problem._traces


def layout_of(problem: Problem) -> Layout:
    """The variables as they are now: their container may have been changed in place."""
    return Layout(problem.variables, problem.names)
