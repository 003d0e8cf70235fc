"""The tape backwards in interval arithmetic: what a range for a result says about its operands."""

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.compiled._decorators import routine
from bbbx.operators._catalogue import IS_COMPARISON
from bbbx.operators._dispatch import binds_operands, operands
from bbbx.operators._enclosure import MAYBE_NAN
from bbbx.operators._operator import Op
from bbbx.operators._outward import HUGE, Interval, meet

#: Flags a register that must be a number in its range, which says more than its operands do.
NARROWED = 4


@routine
def narrow(register: int, allowed: Interval, low: Floats, high: Floats, flags: Ints) -> bool:
    """Require a register to be a number in `allowed`. False if it cannot be."""
    r = np.uint64(register)
    least, most = meet((low[r], high[r]), allowed)
    if least > most:
        return False
    if least > low[r] or most < high[r] or flags[r] & MAYBE_NAN:
        low[r], high[r] = HUGE if least > HUGE else least, -HUGE if most < -HUGE else most
        flags[r] = flags[r] & ~MAYBE_NAN | NARROWED
    return True


@routine
def sweep_backward(
    code: Ints, inputs: int, first: int, steps: Ints, low: Floats, high: Floats, flags: Ints
) -> bool:
    """Carry narrowed ranges down the operations `steps`. False if some range becomes empty."""
    for position in range(len(steps) - 1, -1, -1):
        k = np.uint64(steps[position])
        result = np.uint64(first) + k
        if not flags[result] & NARROWED:
            continue
        op, i, j = code[k, 0], code[k, 1], code[k, 2]
        z, a, b = (low[result], high[result]), (low[i], high[i]), (low[j], high[j])
        if op == Op.SELECT:
            other = code[k, 3]
            can_take = (a[0] != 0.0 or a[1] != 0.0 or flags[i] & MAYBE_NAN != 0) and (
                b[0] <= z[1] and z[0] <= b[1]
            )
            can_leave = a[0] <= 0.0 <= a[1] and low[other] <= z[1] and z[0] <= high[other]
            if can_take and can_leave:
                continue
            if not can_take:
                j, a = other, (0.0, 0.0)
            elif i >= first and IS_COMPARISON[code[i - first, 0]]:
                a = (1.0, 1.0)
            else:
                i, a = j, z
            b = z
        elif binds_operands(op, z, a, b, (flags[i] & MAYBE_NAN, flags[j] & MAYBE_NAN)):
            a, b = operands(op, z, a, b)
        else:
            continue
        for register, allowed in ((i, a), (j, b)):
            # Constants serve every sweep, so they stay as they are.
            constant = inputs <= register < first
            if not constant and not narrow(register, allowed, low, high, flags):
                return False
    return True
