"""Write the outline of functions that XLA evaluates."""

import math
from collections.abc import Iterator

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._tolerances import ASYMMETRY
from bbbx.model._outline import MatrixFunction, MatrixOp, Outline
from bbbx.model._pencil import Pencil
from bbbx.operators._catalogue import JUMPS, OPERATORS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute
from bbbx.tracing.evaluators._plan import Affine, Plan
from bbbx.tracing.evaluators._template import template
from bbbx.tracing.lowering._builder import Builder
from bbbx.tracing.lowering._nodes import ZERO
from bbbx.tracing.lowering._rounding import Rounding

#: Proofs would take too long to read more steps than this.
_LONGEST = 100_000
_ABSORBING = {operator.code for operator in OPERATORS if operator.absorbs_nan}
_FUNCTIONS = {Op.NEG: np.negative, Op.EXP: np.exp, Op.LOG: np.log, Op.ABS: np.abs}


class Outliner:
    """For any args that fit a plan. This raises Unsupported if a matrix is too large to be read."""

    def __init__(self, plan: Plan, functions: Ints, rounding: Rounding) -> None:
        builder, roots = plan.builder, plan.roots[functions]
        needed = builder.needed(roots)
        self._calls = [call for call in plan.matrix_calls if needed[call.results].any()]
        unknowns = np.concatenate([roots[:0], *(call.results for call in self._calls)])
        with builder.as_inputs(unknowns):
            # Only a tape that is also run can be held against the user's own rounding.
            self._readable = ~_is_hidden(builder, roots, unknowns, jumps=rounding.before_jump)
            self._readable &= not rounding.before_constant_jump
            inputs = np.concatenate([plan.x, unknowns])
            outputs = np.where(self._readable, roots, ZERO)
            self._template = template(builder, outputs, inputs, plan.parameter_nodes)
        if len(self._template.program.code) > _LONGEST:
            self._readable[:] = False
        self._size, self._unknowns = len(plan.x), len(unknowns)
        matrices = {call.matrix.tobytes(): call.matrix for call in self._calls}
        self._entries = {key: plan.affine_nodes(m.ravel()) for key, m in matrices.items()}
        self._rights = [plan.fixed(call.right.ravel()) for call in self._calls]

    def bind(self, parameters: Floats) -> Outline | None:
        if not self._readable.any():
            return None
        tape, readable = self._template.bind(parameters), self._readable.copy()
        complete, matrices = readable.copy(), []
        for matrix, users in self._matrices(tape, parameters):
            complete[users] = False
            if matrix is None:
                readable[users] = False
            else:
                matrices.append(matrix)
        program = Program(self._size, tape.code, tape.first, tape.registers, tape.outputs, 0)
        return Outline(program, self._unknowns, readable, complete, matrices)

    def _matrices(
        self, tape: Program, parameters: Floats
    ) -> Iterator[tuple[MatrixFunction | None, Ints]]:
        """Each matrix function with users that it serves, and None with those that it does not."""
        pencils = {k: _pencil(a, parameters, self._size) for k, a in self._entries.items()}
        start = self._size
        for call, program in zip(self._calls, self._rights, strict=True):
            results = np.arange(start, start + len(call.results))
            start += len(results)
            steps = _dependants(tape, results)
            users = np.flatnonzero(np.isin(tape.outputs, [*results, *steps]))
            pencil, right = pencils[call.matrix.tobytes()], np.empty(call.right.shape)
            execute(program, parameters, right.reshape(-1))
            limits = np.empty(0)
            if pencil is None:
                yield None, users
                continue
            if call.kind is not MatrixOp.EIGENVALUES:
                limits = _singular_limits(tape, call.kind, results, steps)[users]
                # A function that stays finite there has no slope that a proof could use.
                yield None, users[np.isfinite(limits)]
                users, limits = users[~np.isfinite(limits)], limits[~np.isfinite(limits)]
            if len(users):
                yield MatrixFunction(call.kind, pencil, results, right, users, limits), users


def _is_hidden(builder: Builder, roots: Ints, unknowns: Ints, jumps: bool) -> Mask:
    """The roots that use a stand-in other than these, or, with `jumps`, any jump."""
    op = builder.nodes.code[: builder.count, 0]
    hidden = (op < 0) & builder.is_opaque(slice(builder.count))
    hidden[unknowns] = False
    if jumps:
        hidden |= np.isin(op, list(JUMPS))
    return builder.dependants(hidden)[roots]


def _pencil(entries: Affine, parameters: Floats, size: int) -> Pencil | None:
    """None unless each of the matrix's terms is symmetric, but for rounding."""
    (places, variables), count = entries.pattern, len(entries.values.program.outputs)
    slopes, offsets, order = np.empty(len(places)), np.empty(count), math.isqrt(count)
    execute(entries.coefficients, parameters, slopes)
    execute(entries.values.bind(parameters), np.zeros(size), offsets)
    values = np.concatenate([slopes, offsets])
    if not np.isfinite(values).all():
        return None
    terms = np.concatenate([variables, np.full(count, size)])[values != 0.0]
    rows, columns = np.divmod(np.concatenate([places, np.arange(count)])[values != 0.0], order)
    values, side = values[values != 0.0], np.sign(rows - columns)
    keys = (terms * order + np.maximum(rows, columns)) * order + np.minimum(rows, columns)
    keys, which = np.unique(keys, return_inverse=True)
    means = np.bincount(which, values / (1 + np.abs(side)), len(keys)).astype(np.float64)
    skew = np.abs(np.bincount(which, values * side, len(keys)))
    terms, rows, columns = np.unravel_index(keys, (size + 1, order, order))
    roots = np.zeros((size + 1, order))
    roots[terms[rows == columns], rows[rows == columns]] = np.sqrt(np.abs(means[rows == columns]))
    sizes = np.maximum(np.abs(means), roots[terms, rows] * roots[terms, columns])
    if (skew > ASYMMETRY * sizes).any():
        return None
    return Pencil(order, size, terms, rows, columns, means)


def _dependants(tape: Program, inputs: Ints) -> list[int]:
    """The registers that are computed from these inputs, in order."""
    reached, steps = set(inputs.tolist()), []
    for register, (_, *operands) in enumerate(tape.code.tolist(), tape.first):
        if not reached.isdisjoint(operands):
            reached.add(register)
            steps.append(register)
    return steps


@np.errstate(all="ignore")
def _singular_limits(tape: Program, kind: MatrixOp, results: Ints, steps: list[int]) -> Floats:
    """For each output at a singular matrix, ±inf or NaN if it is sure to be that, else a number.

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
