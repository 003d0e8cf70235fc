"""A program that calls a Python function in place of running code."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.tape._program import Program


def calling(
    function: Callable[[Floats], Floats], inputs: int, outputs: int, pending: list[BaseException]
) -> Program:
    """What the function raises is kept in `pending`. While that holds any, the outputs are NaN."""
    registers = np.concatenate([np.zeros(inputs), np.full(outputs, np.nan)])
    runner = _guarded(function, registers[:inputs], registers[inputs:], pending)
    next(runner)
    callback = ctypes.CFUNCTYPE(None)(runner.__next__)
    address = ctypes.cast(callback, ctypes.c_void_p).value or 0
    code, results = np.empty((0, 4), np.int64), np.arange(inputs, inputs + outputs)
    program = Program(inputs, code, len(registers), registers, results, address)
    # The address must stay valid for as long as anything holds the program.
    weakref.finalize(program, id, callback)
    return program


def _guarded(
    function: Callable[[Floats], Floats], inputs: Floats, out: Floats, pending: list[BaseException]
) -> Any:
    """Fill `out` at each `next`, and keep what the function raises.

    A Ctrl-C that came during compiled code is raised at the first Python instruction after it. In
    a function that is before any `try`, and ctypes would swallow it. A generator resumes inside.
    """
    while True:
        try:
            while True:
                yield
                if pending:
                    out.fill(np.nan)
                else:
                    out[:] = function(inputs)
        except GeneratorExit:
            return
        except BaseException as error:
            pending[:] = pending or [error]
            out.fill(np.nan)
