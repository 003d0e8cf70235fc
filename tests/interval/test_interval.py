import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tapes import SEEDS, program_of, random_box, random_point, random_program, run

from bbbx.interval._forward import enclose
from bbbx.operators._enclosure import MAYBE_MINUS_ZERO, MAYBE_NAN
from bbbx.operators._operator import Op

INF = np.inf
EXACT = {Op.ADD: operator.add, Op.SUB: operator.sub, Op.MUL: operator.mul, Op.DIV: operator.truediv}
FINITE = st.floats(allow_nan=False, allow_infinity=False)


def range_of(op, a, b=None):
    program = program_of(2, [], [(op, 0, 0 if b is None else 1, 0)], [2])
    ranges = enclose(program, *np.array([a, b or a], dtype=float).T)
    return ranges.low[2], ranges.high[2]


@settings(max_examples=1500)
@given(SEEDS)
def test_every_register_stays_in_its_range(seed):
    rng = np.random.default_rng(seed)
    program = random_program(rng, 2, 12)
    lower, upper = random_box(rng, 2)
    low, high, flags = enclose(program, lower, upper)
    for _ in range(8):
        run(program, random_point(rng, lower, upper))
        values = program.registers
        inside = (low <= values) & (values <= high)
        assert np.where(np.isnan(values), flags & MAYBE_NAN, inside).all()
        assert (flags & MAYBE_MINUS_ZERO)[(values == 0) & np.signbit(values)].all()


@settings(max_examples=600)
@given(st.sampled_from(list(EXACT)), FINITE, FINITE.filter(bool))
def test_arithmetic_holds_the_exact_result_tightly(op, a, b):
    low, high = map(float, range_of(op, (a, a), (b, b)))
    exact = EXACT[op](Fraction(a), Fraction(b))
    assert low <= exact <= high
    if 1e-280 < abs(exact) < 1e300:
        assert high - low <= 1e-15 * abs(exact)


@pytest.mark.parametrize(
    ("op", "a", "b", "expected"),
    [
        (Op.MUL, (0, 0), (0, INF), (0, 0)),
        (Op.MUL, (-2, 3), (-5, 4), (-15, 12)),
        (Op.DIV, (6, 6), (0, 3), (2, INF)),
        (Op.DIV, (1, 1), (-1, 1), (-INF, INF)),
        (Op.SQUARE, (-2, 3), None, (0, 9)),
        (Op.POW, (-2, 3), (3, 3), (-8, 27)),
        (Op.POW, (-2, 4), (0.5, 0.5), (0, 2)),
        (Op.LOG, (-1, 1), None, (-INF, 0)),
        (Op.SIN, (0, 2), None, (0, 1)),
        (Op.COS, (1, 4), None, (-1, np.cos(1))),
        (Op.FLOOR, (0.5, 3), None, (0, 3)),
        (Op.LT, (0, 1), (2, 3), (1, 1)),
    ],
)
def test_known_ranges(op, a, b, expected):
    assert range_of(op, a, b) == pytest.approx(expected, rel=1e-14, abs=0)
