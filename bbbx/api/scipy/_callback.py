"""SciPy's callbacks. An iteration is a step to a better feasible point."""

import inspect
from collections.abc import Callable
from typing import Any

from bbbx.api.scipy._answer import optimize_result
from bbbx.api.scipy._vector import VariableVector
from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.result._result import Result

_STOPPED = 99  # SciPy's status


class Iterates:
    """Tells the callback of each point, and keeps the points for SciPy's `return_all`."""

    def __init__(self, callback: Any, method: str | None, start: Floats, keeps_all: bool) -> None:
        if callback is not None and not callable(callback):
            raise InputError(f"callback must be a function, not {callback!r}")
        self._callback = None if callback is None else _of_result(callback, method)
        self._points = [start] if keeps_all else None
        self._has_stopped = False

    def watcher(self, vector: VariableVector, own: Any) -> Callable[[Result], Any] | None:
        """The callback for `solve`. `own` is one among the options, which takes a `Result`."""
        if (self._callback is None and self._points is None) or not (own is None or callable(own)):
            return vector.flattening(own)
        return vector.flattening(lambda result: self._see(result) or (own and own(result)))

    def fields(self) -> dict[str, Any]:
        """What they add to the `OptimizeResult`."""
        stopped = {"success": False, "status": _STOPPED} if self._has_stopped else {}
        return stopped if self._points is None else {**stopped, "allvecs": self._points}

    def _see(self, result: Result) -> bool:
        if self._points is not None:
            self._points.append(result.x.copy())
        try:
            self._has_stopped = self._callback is not None and self._callback(result)
        except StopIteration:
            self._has_stopped = True
        return self._has_stopped


def _of_result(callback: Callable[..., Any], method: str | None) -> Callable[[Result], bool]:
    """Call it in the form that SciPy would. Only those of trust-constr stop by returning True."""
    try:
        signature = inspect.signature(callback)
    except ValueError:  # some built-in functions have none
        signature = inspect.signature(lambda *args: None)
    wants_result = set(signature.parameters) == {"intermediate_result"}
    wants_state = _takes(signature, 2) and (method == "trust-constr" or not _takes(signature, 1))

    def call(result: Result) -> bool:
        state = optimize_result(result, success=False)
        if wants_result:
            reply = callback(intermediate_result=state)
        else:
            reply = callback(result.x.copy(), *([state] if wants_state else []))
        return (wants_state or method == "trust-constr") and bool(reply)

    return call


def _takes(signature: inspect.Signature, count: int) -> bool:
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
