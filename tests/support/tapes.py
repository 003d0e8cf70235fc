"""Random tapes and models made from them, for the tests of interval arithmetic and propagation."""

import numpy as np
from hypothesis import strategies as st

from bbbx import Evaluator, Model, Pattern
from bbbx.operators._catalogue import OPERATORS
from bbbx.operators._operator import Op
from bbbx.tape._program import Program, execute

BINARY = {operator.code for operator in OPERATORS if operator.arity == 2}
NUMBERS = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, 0.1, -2.7, 7.3, 1e-9, 800.0, -1e170, 1e-170]
SEEDS = st.integers(0, 2**32 - 1)


def program_of(inputs, constants, code, outputs):
    code = np.array(code, dtype=np.int64).reshape(-1, 4)
    registers = np.concatenate([np.zeros(inputs), constants, np.zeros(len(code))])
    return Program(inputs, code, inputs + len(constants), registers, np.array(outputs), 0)


def random_program(rng, inputs, length, outputs=1):
    """Any operations on any earlier registers, with special numbers among the constants."""
    constants = rng.choice([*NUMBERS, *NUMBERS, np.inf, -np.inf, np.nan, -0.0], 3)
    size, code = inputs + 3, []
    for _ in range(length):
        op = (
            rng.integers(len(OPERATORS)) if rng.random() < 0.65 else rng.choice([0, 1, 2, 3, 6, 38])
        )
        a, b, c = rng.permutation([size - 1, *rng.integers(size, size=2)])
        code.append(
            (op, a, b if op in BINARY or op == Op.SELECT else a, c if op == Op.SELECT else a)
        )
        size += 1
    return program_of(inputs, constants, code, np.arange(size - 1, size - 1 - outputs, -1))


def random_box(rng, size):
    ends = np.sort(rng.choice(NUMBERS, (size, 2)), axis=1)
    lower = np.where(rng.random(size) < 0.1, -np.inf, ends[:, 0])
    return lower, np.where(rng.random(size) < 0.1, np.inf, ends[:, 1])


def random_point(rng, lower, upper):
    """Often a corner, zero or a whole number, where the special cases are."""
    size = len(lower)
    inside = rng.uniform(np.clip(lower, -9, 9), np.clip(upper, -9, 9))
    choices = [inside, np.round(inside), rng.choice(NUMBERS, size), lower, upper]
    point = np.choose(rng.integers(5, size=size), choices)
    return np.clip(np.clip(point, -1e200, 1e200), lower, upper) + 0.0


def run(program, point):
    out = np.empty(len(program.outputs))
    execute(program, np.array(point, dtype=float), out)
    return out


class ValuesOnly(Evaluator):
    hessian_program = hessian_pattern = None

    def __init__(self, program):
        self.value_program = program
        self.degree = np.full(len(program.outputs), 3)


def model_of(program, lower, upper, integer, row_lower, row_upper, matrix):
    rows, columns = np.nonzero(matrix)
    pattern = Pattern(rows.copy(), columns.copy())
    bounds = [np.array(part, dtype=float) for part in (row_lower, row_upper)]
    origin = np.arange(len(row_lower))
    return Model(
        lower, upper, integer, *bounds, ValuesOnly(program), pattern, matrix[rows, columns], origin
    )
