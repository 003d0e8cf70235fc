"""One call into Ipopt, and the callbacks that it makes."""

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bbbx import InputError
from bbbx.backends import Attempt, Task
from bbbx.kernels import Floats

Settings = dict[str, int | float | str]

_INVALID_OPTION = -12
#: The barrier parameter is an average over the bounds, which a distant one would swamp.
_DISTANT = 1e8


def accepts(name: str, value: Any) -> bool:
    """Whether Ipopt has this option, and allows it this value."""
    import ipyopt

    def nothing(*arguments: Any) -> Any:
        return 0.0

    none, one = np.zeros(0), np.ones(1)
    empty = np.zeros(0, np.int64), np.zeros(0, np.int64)
    trial = ipyopt.Problem(1, -one, one, 0, none, none, empty, empty, *[nothing] * 4)  # type: ignore[arg-type]
    try:
        trial.set(**{name: value})
    except (ValueError, TypeError):
        return False
    return True


class Call:
    """ipyopt prints and drops some exceptions from callbacks, so they are held here instead."""

    def __init__(self, task: Task) -> None:
        self._task, self._problem = task, task.problem
        self._iterations = 0
        self._raised: BaseException | None = None
        self._at_cutoff: tuple[Floats, Floats] | None = None

    def run(self, settings: Settings) -> Attempt:
        import ipyopt

        problem = self._problem
        # The bounds of an ipyopt problem cannot be changed, so each node builds its own.
        solver = ipyopt.Problem(
            len(problem.lower),
            np.where(problem.lower < -_DISTANT, -np.inf, problem.lower),
            np.where(problem.upper > _DISTANT, np.inf, problem.upper),
            len(problem.row_lower),
            problem.row_lower,
            problem.row_upper,
            problem.jacobian_pattern,
            problem.hessian_pattern,
            eval_f=self._guarded(self._objective, math.nan),
            eval_grad_f=self._filling(lambda x: problem.derivatives(x)[0]),
            eval_g=self._filling(lambda x: problem.values(x)[1]),
            eval_jac_g=self._filling(lambda x: problem.derivatives(x)[1]),
            eval_h=self._filling(self._hessian),
            intermediate_callback=self._guarded(self._goes_on, False),
            ipopt_options=settings,
        )
        multipliers, at_lower, at_upper = self._duals()
        with self._holding_signals():
            x, _, status = solver.solve(
                self._task.start.copy(), mult_g=multipliers, mult_x_L=at_lower, mult_x_U=at_upper
            )
        if self._raised is not None:
            raise self._raised
        if status == _INVALID_OPTION:
            raise InputError("this build of Ipopt lacks a linear solver that its options ask for")
        return Attempt(*(self._at_cutoff or (x, multipliers)), self._iterations)

    def _duals(self) -> tuple[Floats, Floats, Floats]:
        """The multipliers of the rows and of both bounds to start from. Ipopt overwrites them."""
        task, problem = self._task, self._problem
        size = len(task.start)
        if task.multipliers is None:
            return np.zeros(len(problem.row_lower)), np.zeros(size), np.zeros(size)
        gradient, entries = problem.derivatives(task.start)
        rows, columns = problem.jacobian_pattern
        slope = gradient + np.bincount(columns, entries * task.multipliers[rows], size)
        return task.multipliers.copy(), np.maximum(slope, 0.0), np.maximum(-slope, 0.0)

    def _objective(self, x: Floats) -> float:
        return float(self._problem.values(x)[0])

    def _hessian(self, x: Floats, multipliers: Floats, weight: float) -> Floats:
        # This is the only callback that sees the multipliers. Restoration has no objective.
        if weight and self._task.cuts_off(x, multipliers / weight):
            self._at_cutoff = x.copy(), multipliers / weight
        return self._problem.hessian(x, multipliers, weight)

    def _goes_on(self, mode: int, iteration: int, *progress: float) -> bool:
        self._iterations = iteration
        return self._at_cutoff is None and not self._task.is_late()

    def _guarded(self, callback: Callable[..., Any], fallback: Any) -> Callable[..., Any]:
        """After the first exception every callback gives its fallback, which stops Ipopt."""

        def guarded(*arguments: Any) -> Any:
            if self._raised is None:
                try:
                    return callback(*arguments)
                except BaseException as failure:
                    self._raised = failure
            return fallback

        return guarded

    def _filling(self, function: Callable[..., Floats]) -> Callable[..., None]:
        """A callback that writes the function's value into its last argument."""
        guarded = self._guarded(function, 0.0)

        def filling(*arguments: Any) -> None:
            arguments[-1][:] = guarded(*arguments[:-1])

        return filling

    @contextlib.contextmanager
    def _holding_signals(self) -> Iterator[None]:
        """Guard signal handlers too: Python runs them as a callback starts, before its `try`."""
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM):
                    if callable(handler := signal.getsignal(number)):
                        stack.callback(signal.signal, number, handler)
                        signal.signal(number, partial(self._handle, handler))
            yield

    def _handle(self, handler: Callable[..., Any], *details: Any) -> None:
        try:
            handler(*details)
        except BaseException as raised:
            self._raised = raised
