"""Hand a problem to SCIP, operation by operation from its tape.

SCIP has no look-up, `where` or `interp`. For those it gets presolve's formulation with Booleans.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np
import pyscipopt as scip

import bbbx
from bbbx.model._model import Model
from bbbx.operators._operator import Op
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate

_LONGEST_SUM = 50  # terms, after which a factor gets a variable of its own
_LARGEST_TREE = 500  # the same for the operations in a nonlinear operand


class Answer(NamedTuple):
    status: str
    fun: float | None
    seconds: float


class Inexpressible(Exception):
    pass


def solve_by_scip(problem: bbbx.Problem, seconds: float) -> Answer | None:
    """None if SCIP cannot express the problem. The time leaves out the translation."""
    instance = instantiate(problem)
    try:
        solver = translated(instance.model)
    except Inexpressible:
        try:
            with np.errstate(all="ignore"):
                presolved = prepare(instance, declared=None, implied_bounds=False, qcr=False)
            solver = translated(presolved.unshifted)
        except Inexpressible:
            return None
    solver.setParams({"limits/time": seconds, "limits/gap": 1e-6})
    started = time.perf_counter()
    solver.optimize()
    elapsed = time.perf_counter() - started
    if not solver.getNSols():
        return Answer("unknown", None, elapsed)
    status = "optimal" if solver.getStatus() in ("optimal", "gaplimit") else "feasible"
    return Answer(status, instance.sign * solver.getObjVal(), elapsed)


def translated(model: Model) -> Any:
    program, solver = model.evaluator.value_program, scip.Model()
    if program.callback or not {*program.code[:, 0].tolist()} <= OPERATIONS.keys():
        raise Inexpressible
    solver.hideOutput()
    x = [
        solver.addVar(lb=finite(low), ub=finite(high), vtype="I" if whole else "C")
        for low, high, whole in zip(model.lower, model.upper, model.integer, strict=True)
    ]
    values: list[Any] = [*x, *program.registers[program.inputs : program.first].tolist()]
    named: dict[int, Any] = {}
    sizes = [1] * len(values)

    def operand(register: int, is_factor: bool) -> Any:
        """SCIP sees an operand whole, and so its convexity, unless the expression would explode."""
        value = values[register]
        if register in named:
            return named[register]
        if isinstance(value, float):
            return value
        if isinstance(value, scip.Expr):
            if len(value.terms) <= _LONGEST_SUM and (value.degree() <= 1 or not is_factor):
                return value
        elif sizes[register] <= _LARGEST_TREE:
            return value
        sizes[register] = 1
        named[register] = solver.addVar(lb=None)
        solver.addCons(named[register] == value)
        return named[register]

    for op, a, b, _ in program.code.tolist():
        has_number = isinstance(values[b], float) or (op == Op.MUL and isinstance(values[a], float))
        is_linear = op in (Op.ADD, Op.SUB, Op.NEG) or (op in (Op.MUL, Op.DIV) and has_number)
        is_factor = op in (Op.MUL, Op.SQUARE, Op.POW)
        operands = [values[r] if is_linear else operand(r, is_factor) for r in (a, b)]
        sizes.append(1 + sum(sizes[r] for r in {a, b}))
        values.append(OPERATIONS[op](*operands))
    objective, *rows = (values[register] + scip.Expr() for register in program.outputs)
    terms: list[list[Any]] = [[] for _ in range(model.rows - model.nonlinear_rows)]
    for i, j, a in zip(*model.linear_pattern, model.linear_values.tolist(), strict=True):
        terms[i].append(a * x[j])
    rows += map(scip.quicksum, terms)
    for row, low, high in zip(rows, model.row_lower, model.row_upper, strict=True):
        solver.addCons(scip.ExprCons(row, lhs=finite(low), rhs=finite(high)))
    if not (isinstance(objective, scip.Expr) and objective.degree() <= 1):
        height = solver.addVar(lb=None)
        solver.addCons(objective <= height)
        objective = height
    solver.setObjective(objective)
    return solver


def finite(bound: float) -> float | None:
    return float(bound) if math.isfinite(bound) else None


OPERATIONS: dict[int, Any] = {
    Op.ADD: lambda a, b: a + b,
    Op.SUB: lambda a, b: a - b,
    Op.MUL: lambda a, b: a * b,
    Op.DIV: lambda a, b: a / b,
    Op.NEG: lambda a, _: -a,
    Op.SQUARE: lambda a, _: a**2,
    Op.POW: lambda a, b: a**b,
    Op.SQRT: lambda a, _: scip.sqrt(a),
    Op.EXP: lambda a, _: scip.exp(a),
    Op.LOG: lambda a, _: scip.log(a),
    Op.LOGADDEXP: lambda a, b: scip.log(scip.exp(a) + scip.exp(b)),
    Op.TANH: lambda a, _: 1 - 2 / (scip.exp(2 * a) + 1),
    Op.ABS: lambda a, _: abs(a),
    Op.MAX: lambda a, b: (a + b + abs(a - b)) / 2,
    Op.MIN: lambda a, b: (a + b - abs(a - b)) / 2,
}
