"""Each operator's linear estimators hold throughout any box, and are close on a small one."""

import functools
import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from tapes import program_of, run

from bbbx.base._tolerances import COEFFICIENT_ERROR, UNDERFLOW
from bbbx.operators._catalogue import JUMPS, OPERATORS, SMOOTH
from bbbx.operators._dispatch import enclose_operation, estimate
from bbbx.operators._estimator import FACETS
from bbbx.operators._operator import Op
from bbbx.operators._outward import EVERYTHING, HUGE, INF
from bbbx.tracing.lowering._float64 import float64

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LINEAR = (Op.ADD, Op.SUB, Op.NEG)
EXPONENTS = [-3.0, -2.0, -1.0, -0.5, 0.3, 0.5, 1.5, 3.0, 4.0, 7.0]
#: Each operation, and each power with a constant exponent.
TERMS = [(Op(o.code), None) for o in OPERATORS] + [(Op.POW, exponent) for exponent in EXPONENTS]
NONLINEAR = [term for term in TERMS if term[0] not in LINEAR and term != (Op.POW, None)]
CURVES = [term for term in NONLINEAR if OPERATORS[term[0]].slope]
SURFACES = [(Op.MUL, None), (Op.DIV, None), (Op.ATAN2, None), (Op.LOGADDEXP, None)]

SIZES = [0.0, 1e-200, 1.0, 4.0, 1e200, 5e307, HUGE, INF]
ENDS = sorted({*SIZES, *(-size for size in SIZES[1:])})
numbers = st.one_of(
    st.floats(-8, 8),
    st.integers(-16, 16).map(lambda k: k / 2),
    st.integers(-8, 8).map(lambda k: k * math.pi / 2),
    st.builds(lambda m, e: m * 10.0**e, st.floats(-9, 9), st.integers(-20, 20)),
    st.floats(allow_nan=False, allow_infinity=False),
)
ranges = st.one_of(
    st.tuples(numbers, numbers | st.sampled_from([-INF, INF])),
    st.builds(lambda x, e: (x, x + 10.0**e), numbers, st.integers(-16, 1)),
    st.builds(lambda x, e: (x, x * (1 - 10.0**e)), numbers, st.integers(-17, 0)),
    st.just(EVERYTHING),
).map(lambda ends: tuple(sorted(ends)))


def each(terms):
    names = [op.name if exponent is None else f"POW{exponent:g}" for op, exponent in terms]
    return pytest.mark.parametrize(("op", "exponent"), terms, ids=names)


@functools.cache
def program(op):
    return program_of(3, [], [(op, 0, 1, 2)], [3])


def value(op, point):
    return float(run(program(op), point)[0])


def clipped(x, interval):
    return min(max(x, interval[0], -HUGE), interval[1], HUGE)


def operands(op, exponent, a, b, c):
    """The ranges that the operation uses, within its domain."""
    if op == Op.SELECT:
        return [(float(a[0] > 0), float(a[1] > 0)), b, c]
    if op in SMOOTH:
        low, high = SMOOTH[op].domain
        return [(min(max(a[0], low), high), min(max(a[1], low), high))]
    if exponent is None:
        return [a, b][: OPERATORS[op].arity]
    return [(max(a[0], 0.0), max(a[1], 0.0)) if exponent % 1 else a, (exponent, exponent)]


def padded(used):
    return (*used, used[0], used[0])[:3]


def box_of(op, used):
    enclosures = [(interval, 0) for interval in padded(used)]
    return (enclose_operation(int(op), *enclosures)[0], *padded(used))


def estimators(op, box, at):
    """A row for each facet. One that says nothing is all zeros."""
    rows = np.array([estimate(int(op), facet, box, *at) for facet in range(FACETS)])
    return np.where(np.isfinite(rows).all(axis=1, keepdims=True), rows, 0.0)


def spread(interval, at, count):
    """The ends, the touching point and its neighbours, the usual kinks, and an even grid."""
    low, high = clipped(-INF, interval), clipped(INF, interval)
    grid = [low * (1 - share) + high * share for share in np.linspace(0, 1, count).tolist()]
    near = [at, 0.0, 2 * at, at / 2] + [at - 1, at + 1, at * 0.999, at * 1.001, -1, 1] * (count > 3)
    return sorted({float(clipped(x, interval)) for x in grid + near})


def samples(op, used, at):
    """Rows of (z, a, b, c) at which the result is a number."""
    count = 3 if sum(low < high for low, high in used) > 1 else 13
    axes = [spread(interval, x, count) for interval, x in zip(used, (*at, 0.0), strict=False)]
    if op == Op.SELECT:
        axes[0] = sorted(set(used[0]))
    points = [padded(point) for point in itertools.product(*axes)]
    rows = np.array([(value(op, point), *point) for point in points])
    return rows[np.isfinite(rows[:, 0])]


def assert_valid(op, used, at, part=EVERYTHING):
    """`part` narrows the result's range, as propagation does."""
    (low, high), *rest = box_of(op, used)
    box = ((max(low, part[0]), min(high, part[1])), *rest)
    points = samples(op, used, at)
    points = points[(part[0] <= points[:, 0]) & (points[:, 0] <= part[1])]
    rows = estimators(op, box, at).astype(np.longdouble)
    terms = points[:, None, :] * rows[:, :4]
    allowed = COEFFICIENT_ERROR * (abs(terms).sum(axis=2) + abs(rows[:, 4]))
    allowed += UNDERFLOW * (1 + abs(rows[:, 0]))
    for point, facet in np.argwhere(terms.sum(axis=2) + allowed < rows[:, 4])[:1]:
        pytest.fail(f"facet {facet}, {rows[facet]}, cuts off {points[point]} in {box} at {at}")


@each(TERMS)
@settings(max_examples=25)
@given(
    st.tuples(ranges, ranges, ranges), st.tuples(numbers, numbers), st.randoms(use_true_random=True)
)
def test_the_estimators_hold_on_a_random_box(op, exponent, drawn, at, chance):
    for turn in range(3):
        used = operands(op, exponent, *drawn[turn:], *drawn[:turn])
        inside = tuple(
            chance.choice(spread(r, x, 13)) for r, x in zip(padded(used), at, strict=False)
        )
        assert_valid(op, used, at)
        assert_valid(op, used, inside)
        if results := samples(op, used, inside)[:, 0].tolist():
            assert_valid(op, used, inside, sorted(chance.choices(results, k=2)))


@each(NONLINEAR)
def test_the_estimators_hold_on_extreme_boxes(op, exponent):
    intervals = [r for r in itertools.combinations_with_replacement(ENDS, 2) if r[0] < INF > -r[1]]
    chance, is_curve = np.random.default_rng(0), (op, exponent) in CURVES
    for a in intervals * (1 if is_curve else 3):
        used = operands(op, exponent, a, *(intervals[i] for i in chance.choice(len(intervals), 2)))
        for x in {clipped(x, used[0]) for x in (-INF, -1e-200, 1e-200, 1e200)}:
            assert_valid(op, used, (x, clipped(x, used[-1])))


@pytest.mark.parametrize(
    ("op", "used", "at"),
    [
        (Op.POW, [(0.0, 1.0), (-2.0, -2.0)], (1e-200, -2.0)),  # the slope overflows
        (Op.POW, [(1.0, INF), (-1.0, -1.0)], (1e200, -1.0)),  # the slope underflows
        (Op.DIV, [(1.0, 4.0), (1.0, 1e300)], (2.0, 1e200)),
        (Op.ATAN2, [(1e200, 1.1e200), (1e200, 1.1e200)], (1e200, 1e200)),  # r² overflows
        (Op.ABS, [(-5e307, HUGE)], (0.0, 0.0)),  # the width overflows
    ],
)
def test_the_estimators_hold_where_a_step_leaves_the_range_of_floats(op, used, at):
    assert_valid(op, used, at)


def gaps(op, used, at):
    """How far the best estimators are below and above the result at a point."""
    point = padded(at[: len(used)])
    z, rows = value(op, point), estimators(op, box_of(op, used), point[:2])
    excess = rows[:, :4] @ (z, *point) - rows[:, 4]
    sides = rows[:, 0] > 0, rows[:, 0] < 0
    return np.array([min(excess[side] / abs(rows[side, 0]), default=INF) for side in sides])


def centres(op, exponent):
    """Points at least 0.2 from a pole and from the end of the domain."""
    low, high = SMOOTH[op].domain if op in SMOOTH else (0.0 if (exponent or 0) % 1 else -INF, INF)
    return [x for x in (-2.3, -0.6, 0.4, 0.7, 1.3, 2.6) if low + 0.2 < x < high - 0.2]


@each([term for term in NONLINEAR if term[0] not in (Op.SELECT, *JUMPS)])
def test_a_continuous_operation_has_both_sides(op, exponent):
    for x in centres(op, exponent):
        used = operands(op, exponent, (x - 0.2, x + 0.2), (0.3, 0.9), None)
        assert np.isfinite(gaps(op, used, (x, exponent or 0.5))).all()


@each(
    [term for term in CURVES if term[0] in SMOOTH and SMOOTH[term[0]].domain[0] < 0]
    + [(Op.POW, 3.0)]
)
def test_both_sides_reach_across_an_inflection(op, exponent):
    a = (-2.0, 1.0) if op == Op.COS else (-0.9, 0.8)
    for x in np.linspace(*a, 7).tolist():
        used = operands(op, exponent, a, None, None)
        low, high = box_of(op, used)[0]
        assert gaps(op, used, (x, exponent)).sum() < high - low


@each(CURVES + SURFACES)
def test_the_gap_shrinks_with_the_square_of_the_width(op, exponent):
    for x in centres(op, exponent):
        found = []
        for h in (1e-2, 1e-3):
            used = operands(op, exponent, (x - h, x + 2 * h), (0.8 - 2 * h, 0.8 + h), None)
            found.append(gaps(op, used, (x, exponent or 0.8)).sum())
        assert 0 < found[1] < found[0] / 70 < INF


@pytest.mark.parametrize(
    ("op", "used", "at", "expected"),
    [
        (Op.ABS, [(-1.0, 3.0)], (0.0,), [0, 1.5]),
        (Op.MAX, [(0.0, 2.0), (0.0, 2.0)], (1.0, 1.0), [0, 1]),
        (Op.MIN, [(0.0, 2.0), (0.0, 2.0)], (1.0, 1.0), [1, 0]),
        (Op.SELECT, [(0.0, 1.0), (1.0, 3.0), (-4.0, 8.0)], (1.0, 2.0, 5.0), [0, 0]),
        (Op.SELECT, [(0.0, 1.0), (1.0, 3.0), (-4.0, 8.0)], (0.0, 2.0, 5.0), [0, 0]),
        (Op.FLOOR, [(-3.0, 3.0)], (1.25,), [0.75, 0.25]),
        (Op.RINT, [(-3.0, 3.0)], (1.25,), [0.25, 0.75]),
        (Op.SIGN, [(-2.0, 4.0)], (1.0,), [1.5, 1]),
        (Op.LT, [(0.0, 4.0), (1.0, 2.0)], (0.0, 2.0), [0, 2 / 3]),
        (Op.LE, [(0.0, 4.0), (1.0, 2.0)], (4.0, 1.0), [1.5, 0]),
        (Op.EQ, [(0.0, 4.0), (1.0, 2.0)], (0.0, 2.0), [INF, 0]),
    ],
)
def test_the_gaps_of_kinks_and_jumps_are_those_of_their_hulls(op, used, at, expected):
    assert gaps(op, used, at) == pytest.approx(expected, abs=1e-12)


@each(CURVES)
def test_the_slope_is_that_of_jax(op, exponent):
    operator, points = OPERATORS[op], centres(op, exponent)
    rest = () if exponent is None else (exponent,)
    function = getattr(lax, operator.primitive or "pow")
    with float64():
        expected = jax.jit(jax.vmap(jax.grad(lambda x: function(x, *rest))))(np.array(points))
    slope = getattr(operator.slope, "py_func", operator.slope)
    np.testing.assert_allclose([slope(x, *rest) for x in points], expected, rtol=1e-12)
