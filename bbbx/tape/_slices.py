"""For each function on a tape, the operations and the variables that it depends on."""

from typing import NamedTuple

import numpy as np

from bbbx.base._arrays import Ints, Mask
from bbbx.compiled._decorators import kernel
from bbbx.tape._program import Program

#: Functions that share a long prefix, such as the states of a recurrence, each list all of it.
#: Together they may list this many times the tape, and this many registers more.
_SHARING, _ROOM = 8, 1_000_000


class Slices(NamedTuple):
    """Function i has `steps[step_starts[i]:step_starts[i + 1]]`, and its variables likewise."""

    listed: Mask  # false for a function that is too long, and has no entries
    step_starts: Ints
    steps: Ints  # rows of the code, operands first
    variable_starts: Ints
    variables: Ints


def slice_functions(program: Program, longest: float) -> Slices:
    """Slice the outputs that take at most `longest` operations."""
    count, size = len(program.outputs), len(program.registers)
    starts, listed = np.zeros(count + 1, np.int64), np.zeros(count, np.bool_)
    found = np.empty(min(count * size, _SHARING * size + _ROOM), np.int64)
    if not program.callback:
        seen, stack = np.full(size, -1), np.empty(size, np.int64)
        _walk(program, int(min(longest, size)), seen, stack, found, starts, listed)
    found = found[: starts[-1]]
    is_step = found >= program.first
    step_starts = np.concatenate([[0], np.cumsum(is_step)])[starts]
    return Slices(
        listed, step_starts, found[is_step] - program.first, starts - step_starts, found[~is_step]
    )


@kernel
def _walk(
    program: Program, longest: int, seen: Ints, stack: Ints, found: Ints, starts: Ints, listed: Mask
) -> None:
    """List each output's registers, constants apart, in depth-first post-order."""
    code, first = program.code, program.first
    for function in range(len(listed)):
        end, depth, operations = starts[function], 1, 0
        stack[0] = program.outputs[function]
        while depth > 0 and operations <= longest and end < len(found):
            register, before = stack[depth - 1], depth
            seen[register] = function
            for place in range(1, 4 if register >= first else 1):
                if seen[code[register - first, place]] != function:
                    stack[depth] = code[register - first, place]
                    depth += 1
                    break
            if depth == before:
                depth -= 1
                operations += register >= first
                if register >= first or register < program.inputs:
                    found[end] = register
                    end += 1
        listed[function] = depth == 0 and operations <= longest
        starts[function + 1] = end if listed[function] else starts[function]
