"""The rules of composition against chords, on random expressions."""

import numpy as np
import pytest
from hypothesis import given, settings
from tapes import SEEDS, run

from bbbx.convexity._curvature import Curvature
from bbbx.interval._expressions import Expressions
from bbbx.operators._operator import Op
from bbbx.operators._sides import CONCAVE, CONVEX
from bbbx.tape._assembler import Assembler
from bbbx.tracing.evaluators._compiler import evaluator_for
from bbbx.tracing.to_jax._function import graph_function

UNARY = [op for op in Op if Op.NEG <= op <= Op.RINT and op not in (Op.POW, Op.ATAN2, Op.LOGADDEXP)]
COMMON = [Op.SQUARE, Op.SQRT, Op.LOG, Op.EXP, Op.ABS, Op.NEG]
BINARY = [Op.ADD, Op.ADD, Op.SUB, Op.MUL, Op.MUL, Op.DIV, Op.DIV, Op.MAX, Op.MIN, Op.LOGADDEXP]
CONSTANTS = [-2.0, -1.0, -0.5, 0.3, 0.5, 1.0, 1.5, 2.0, 3.0]
ENDS = [-3.0, -1.0, -0.5, 0.0, 0.0, 0.2, 0.5, 1.0, 2.0, 4.0]


def random_expression(rng, tape, leaves, depth):
    """Mostly the shapes that the rules know, with signs and exponents that are often wrong."""

    def part():
        return random_expression(rng, tape, leaves, rng.integers(depth))

    def constant():
        return tape.constant(rng.choice(CONSTANTS))

    def of(op, a):
        return tape.apply(op, a, a)

    if depth == 0:
        leaf = rng.choice(leaves)
        return leaf if rng.random() < 0.7 else tape.apply(rng.choice(4), leaf, constant())
    shape, a = rng.integers(12), part()
    if shape < 2:
        return of(rng.choice(COMMON if rng.random() < 0.7 else UNARY), a)
    if shape < 6:
        return tape.apply(rng.choice(BINARY), a, part() if shape < 5 else constant())
    if shape == 6:
        return tape.apply(Op.POW, *((a, constant()) if rng.random() < 0.8 else (constant(), a)))
    if shape == 7:  # a perspective
        quotients = [tape.apply(Op.DIV, leaf, a) for leaf in [*leaves, constant()]]
        return tape.apply(Op.MUL, a, random_expression(rng, tape, [*quotients, a], depth - 1))
    if shape == 8:  # an entropy
        inner = tape.apply(rng.choice([Op.MUL, Op.DIV]), *rng.permutation([a, part()]))
        return tape.apply(Op.MUL, a, of(Op.LOG, inner))
    b = part()
    if shape == 9:  # a norm, or the logarithm of a sum
        inner, outer = [(Op.SQUARE, Op.SQRT), (Op.EXP, Op.LOG)][rng.integers(2)]
        cross = tape.apply(Op.MUL, constant(), tape.apply(Op.MUL, a, b))
        terms = [of(inner, a), of(inner, b), rng.choice([cross, constant(), part()])]
        return of(outer, tape.total(terms))
    if shape == 10:  # a fraction
        return tape.apply(Op.DIV, *(tape.apply(rng.choice(3), a, constant()) for _ in range(2)))
    return tape.apply(Op.SELECT, tape.apply(Op.LT, a, b), *rng.choice([a, b, part()], 2))


def check_chords(seed):
    """Return the sides that were proved, if some chord was far enough off to test them."""
    rng, tape = np.random.default_rng(seed), Assembler(3)
    program = tape.finish([random_expression(rng, tape, [0, 1, 2], rng.integers(1, 4))])
    lower, upper = np.sort(
        np.abs(ends) if (ends := rng.choice(ENDS, (2, 3)))[0, 0] > 0 else ends, 0
    )
    held = rng.random(3) < 0.1
    sides = Curvature(Expressions(program, lower, upper, held)).of(int(program.outputs[0]))
    is_curved = False
    for _ in range(25 if sides else 0):
        ends = np.clip(lower + (upper - lower) * rng.uniform(-0.1, 1.1, (2, 3)), lower, upper)
        ends[1] = np.where(held | (rng.random(3) < 0.2), ends[0], ends[1])
        left, middle, right = (run(program, x)[0] for x in (ends[0], ends.mean(0), ends[1]))
        if abs(left) < 1e30 and abs(right) < 1e30:
            sag, noise = left / 2 + right / 2 - middle, 1e-7 * (1 + abs(left) + abs(right))
            assert sag >= -noise or not sides & CONVEX
            assert sag <= noise or not sides & CONCAVE
            is_curved |= abs(sag) > noise
    return sides if is_curved else 0


def test_what_is_proved_lies_on_the_right_side_of_its_chords():
    proved = [check_chords(seed) for seed in range(3000)]
    assert proved.count(CONVEX) >= 300 and proved.count(CONCAVE) >= 100


@settings(max_examples=2)
@given(SEEDS)
def test_autodiff_gives_a_valid_tangent_plane_at_kinks_and_bounds(seed):
    rng, tape = np.random.default_rng(seed), Assembler(3)
    program = tape.finish([random_expression(rng, tape, [0, 1, 2], 2) for _ in range(300)])
    lower, upper = np.array([-1.0, 0.0, 0.5]), np.array([1.0, 2.0, 3.0])
    rules = Curvature(Expressions(program, lower, upper))
    sides = np.array([rules.of(node) for node in program.outputs.tolist()])
    assert (sides == CONVEX).sum() >= 15 and (sides == CONCAVE).sum() >= 5
    constants = program.registers[3 : program.first]
    evaluator = evaluator_for(graph_function(3, constants, program.code, program.outputs), 3)
    rows, columns = evaluator.jacobian_pattern
    for _ in range(300):
        x, y = np.clip(rng.choice(ENDS, (2, 3)), lower, upper)
        with np.errstate(all="ignore"):
            rise = np.bincount(rows, evaluator.jacobian(x) * (y - x)[columns], len(sides))
            here, there = evaluator.values(x), evaluator.values(y)
            above = (there - here - rise) / (1 + abs(here) + abs(there) + abs(rise))
        assert not (sides & CONVEX)[above < -1e-7].any()
        assert not (sides & CONCAVE)[above > 1e-7].any()


@pytest.mark.parametrize("op", [Op.SELECT, Op.SQRT, Op.LOG])
def test_deep_nesting_does_not_exhaust_the_stack(op):
    tape, state = Assembler(2), 0
    for _ in range(1500):
        if op == Op.SELECT:
            state = tape.apply(op, tape.apply(Op.LT, state, 1), 1, tape.apply(Op.ADD, state, 0))
        else:
            inner = Op.SQUARE if op == Op.SQRT else Op.EXP
            total = tape.total(tape.apply(inner, r, r) for r in (state, 1))
            state = tape.apply(op, total, total)
    program = tape.finish([state])
    rules = Curvature(Expressions(program, np.full(2, -1.0), np.ones(2)))
    assert not rules.of(int(program.outputs[0])) & CONCAVE
