"""What becomes of a function where a matrix in it is singular, whatever its other terms are."""

import math

import numpy as np

from bbbx.base._arrays import Floats, Ints
from bbbx.model._outline import MatrixOp
from bbbx.operators._catalogue import OPERATORS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program

_ABSORBING = {operator.code for operator in OPERATORS if operator.absorbs_nan}
_FUNCTIONS = {Op.NEG: np.negative, Op.EXP: np.exp, Op.LOG: np.log, Op.ABS: np.abs}


def dependants(tape: Program, inputs: Ints) -> list[int]:
    """The registers that are computed from these inputs, in order."""
    reached, steps = set(inputs.tolist()), []
    for register, (_, *operands) in enumerate(tape.code.tolist(), tape.first):
        if not reached.isdisjoint(operands):
            reached.add(register)
            steps.append(register)
    return steps


@np.errstate(all="ignore")
def singular_limits(tape: Program, kind: MatrixOp, results: Ints, steps: list[int]) -> Floats:
    """For each output, ±inf or NaN if it is sure to be that, and otherwise a number.

    The logarithm of the determinant is −inf, and its sign is any number. Other results are NaN.
    """
    known = dict(enumerate(tape.registers[tape.inputs : tape.first].tolist(), tape.inputs))
    sign = None
    if kind is MatrixOp.LOG_DETERMINANT:
        sign, logarithm = results.tolist()
        known[logarithm] = -math.inf
    else:
        known |= dict.fromkeys(results.tolist(), math.nan)
    for register in steps:
        op, a, b, c = tape.code[register - tape.first].tolist()
        is_zero = op == Op.MUL and sign in (a, b) and 0.0 in (known.get(a), known.get(b))
        value = 0.0 if is_zero else _limit(op, known.get(a), known.get(b), known.get(c))
        if value is not None:
            known[register] = value
    return np.array([known.get(output, 0.0) for output in tape.outputs.tolist()])


def _limit(op: int, a: float | None, b: float | None, c: float | None) -> float | None:
    """An operation's result, where None stands for any number."""
    if op == Op.SELECT:
        return b if b == c else None
    if op not in _ABSORBING and any(v is not None and math.isnan(v) for v in (a, b)):
        return math.nan
    if op in _FUNCTIONS:
        return None if a is None else float(_FUNCTIONS[Op(op)](a))
    if op in (Op.ADD, Op.SUB):
        total = (a or 0.0) + (b or 0.0) * (1 if op == Op.ADD else -1)
        return None if math.isfinite(total) else total
    if op in (Op.MIN, Op.MAX):
        extreme = math.inf if op == Op.MAX else -math.inf
        return extreme if extreme in (a, b) else None
    if op in (Op.MUL, Op.DIV) and a is not None and b is not None:
        return float(np.multiply(a, b) if op == Op.MUL else np.divide(a, b))
    return None
