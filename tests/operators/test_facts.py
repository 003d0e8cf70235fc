"""What each operator's entry states is true."""

import itertools

import numpy as np
import pytest
from jax import lax
from scipy import special
from tapes import program_of, run

from bbbx.operators._catalogue import JUMPS, OPERATORS, SMOOTH
from bbbx.operators._operator import Op
from bbbx.operators._sides import CONCAVE, CONVEX

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

GRID = np.arange(-160, 161) / 32
NUMBERS = [-2.5, -1.0, -0.3, 0.0, 0.5, 1.0, 2.0, 3.7]
#: Those that NumPy and SciPy do not know by their primitive's name.
REFERENCES = {
    Op.ADD: np.add, Op.MUL: np.multiply, Op.SUB: np.subtract, Op.DIV: np.divide,
    Op.NEG: np.negative, Op.POW: np.power, Op.LOGISTIC: special.expit, Op.RINT: np.rint,
    Op.LOGADDEXP: np.logaddexp, Op.MAX: np.maximum, Op.MIN: np.minimum, Op.LT: np.less,
    Op.LE: np.less_equal, Op.EQ: np.equal, Op.SELECT: np.where,
}  # fmt: skip

every_operator = pytest.mark.parametrize("operator", OPERATORS, ids=lambda o: o.value.__name__)
every_function = pytest.mark.parametrize("function", SMOOTH.values(), ids=lambda f: f.primitive)


def values(code, *columns):
    row = (code, *range(len(columns)), 0, 0)[:4]
    program = program_of(len(columns), [], [row], [len(columns)])
    return np.array([run(program, point)[0] for point in zip(*columns, strict=True)])


def combinations(operator, numbers):
    return np.array(list(itertools.product(numbers, repeat=operator.arity))).T


def inside(function):
    reach = function.branch or np.inf
    return GRID[(function.domain[0] < GRID) & (function.domain[1] > GRID) & (abs(GRID) < reach)]


def test_the_numbers_have_no_gaps_and_every_name_has_an_operator():
    assert [operator.code for operator in OPERATORS] == list(range(len(OPERATORS)))
    assert max(Op) < len(OPERATORS)


@every_operator
def test_the_value_is_that_of_numpy_and_of_the_primitive(operator):
    name, columns = operator.primitive, combinations(operator, NUMBERS)
    reference = REFERENCES.get(operator.code) or getattr(np, name, None) or getattr(special, name)
    found = values(operator.code, *columns)
    np.testing.assert_allclose(found, reference(*columns), rtol=1e-14)
    if name:
        np.testing.assert_allclose(found, getattr(lax, name)(*columns), rtol=1e-5)


@every_operator
def test_the_flags_hold(operator):
    columns = combinations(operator, [*NUMBERS, -800.0, 800.0, np.nan])
    found, spoiled = values(operator.code, *columns), np.isnan(columns).any(axis=0)
    swapped = values(operator.code, *columns[::-1])
    assert not operator.commutative or np.array_equal(found, swapped, equal_nan=True)
    assert not operator.tame or np.isfinite(found[~spoiled]).all()
    assert operator.absorbs_nan or np.isnan(found[spoiled]).all()
    assert operator.code not in JUMPS or (found[~spoiled] % 1 == 0).all()


@every_function
def test_domain_and_image(function):
    x = np.concatenate([GRID, [-1e300, -800.0, 800.0, 1e300]])
    y, defined = values(function.code, x), (function.domain[0] <= x) & (x <= function.domain[1])
    assert np.array_equal(np.isnan(y), ~defined)
    assert function.image[0] <= y[defined].min() <= y[defined].max() <= function.image[1]
    assert not function.positive or not np.signbit(y[defined]).any()


@every_function
def test_direction_and_symmetry(function):
    x = inside(function)
    y = values(function.code, x)
    if function.peak is not None:
        assert function.direction == 0
        np.testing.assert_allclose(y, np.cos(x - function.peak), atol=1e-14)
        return
    if function.even:
        assert np.array_equal(y, values(function.code, -x))
        y = y[x >= 0]
    assert (function.direction * np.diff(y) > 0).all()


@every_function
def test_curvature(function):
    x = inside(function)
    for half, sides in zip((x[x <= 0], x[x >= 0]), function.curvature, strict=True):
        bends = np.diff(values(function.code, half), 2)
        assert not sides & CONVEX or (bends >= 0).all()
        assert not sides & CONCAVE or (bends <= 0).all()


@pytest.mark.parametrize(
    "function", [f for f in SMOOTH.values() if f.inverse is not None], ids=lambda f: f.primitive
)
def test_inverse(function):
    x = inside(function)
    back = values(function.inverse, values(function.code, x))
    np.testing.assert_allclose(back, abs(x) if function.even else x, atol=1e-10)
