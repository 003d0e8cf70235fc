"""Derived rows against exact feasible points, in rational arithmetic, on badly scaled data."""

import itertools
from collections import Counter
from fractions import Fraction
from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest
from mixed import Mixed

import bbbx
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._coefficients import tighten
from bbbx.cuts._convex_rows import ConvexRows
from bbbx.cuts._lift_booleans import lift_alternatives, lifted_cuts
from bbbx.cuts._probing import probe
from bbbx.cuts._selection import select
from bbbx.cuts._strengthen import strengthen
from bbbx.lp._outward import Sums
from bbbx.lp._rows import Rows
from bbbx.presolve._boxes import Box
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate
from bbbx.search.strategy import _search
from bbbx_grg import GRG

INF = np.inf
REALS, SIZE = 2, 6  # then three Booleans and an integer with three values
FAR = Fraction(10**40)  # where enumeration ends a variable that has no bound

exact = np.frompyfunc(Fraction, 1, 1)


def badly_scaled(rng):
    """Switches, alternatives and knapsacks, in variables and rows of any scale and offset."""
    eye, rows, limits = np.eye(SIZE), [], []
    for y in (2, 3, 4):
        big = rng.choice([3.3, 30, 1e5, 1e11, 1e14, 1e18])
        row = [eye[0], eye[0], eye[0] - rng.choice([0.3, 0.7, 3]) * eye[1]][rng.integers(3)]
        if rng.random() < 0.3:  # when on, it makes a demand on x_1
            rows, limits = [*rows, rng.uniform(1, 3) * eye[y] - 0.7 * eye[1]], [*limits, 0]
        elif rng.random() < 0.5:
            rows, limits = [*rows, row - big * eye[y]], [*limits, rng.choice([0, 0, 0.1])]
        else:
            rows, limits = [*rows, row + big * eye[y]], [*limits, big + rng.choice([0, 0, 1.1])]
    rows, limits = [*rows, eye[2:5].sum(axis=0)], [*limits, rng.choice([1, 1, 2])]
    floors = [-INF] * 3 + [rng.choice([-INF, 1])]
    for _ in range(rng.integers(1, 3)):
        rows.append(rng.choice([0, 0, 1, -1, -1, 0.3, -0.7, 2.9, -5, 7.7], SIZE))
        limits.append(rows[-1] @ [0, 1.3, 0, 1, 0, 1] + rng.choice([0, 0.4, 2.1]))
        floors.append(limits[-1] - rng.choice([INF, INF, INF, 0, 1.7]))
    lower = np.array([*rng.choice([0, 0, 0, -1.1, -INF], 2), 0, 0, 0, 0])
    upper = np.array([*rng.choice([7.3, 7.3, 4.1, 1e9, INF], 2), 1, 1, 1, 2])

    # Each variable becomes offset + unit·x, and each row is scaled.
    unit, offset = np.ones(SIZE), np.zeros(SIZE)
    unit[:2] = rng.choice([1, 1, 1, 1e-9, 1e-3, 1e3, 1e9], 2)
    offset[[0, 1, 5]] = rng.choice([0, 0, 0, 0, 1e3, 1e9, -1e9], 3)
    scale = rng.choice([1, 1, 1, 1e-9, 1e-3, 1e4, 1e9], len(rows))
    matrix = scale[:, None] * rows / unit
    floors, limits = (scale * side + matrix @ offset for side in (floors, limits))
    slopes, curvatures = np.zeros((2, 1, SIZE))
    slopes[0, 0] = 1
    if rng.random() < 0.5:  # a·x_0² ≤ x_1 + b·y, multiplied out
        a = rng.choice([0.1, 1.7]) / unit[0] ** 2
        slope = -2 * a * offset[0] * eye[0] - eye[1] / unit[1] - rng.choice([0, 0.3]) * eye[2]
        slopes, curvatures = np.vstack([slopes, slope]), np.vstack([curvatures, a * eye[0]])
        floors, limits = [-INF, *floors], [-a * offset[0] ** 2 - offset[1] / unit[1], *limits]
    box = offset + unit * lower, offset + unit * upper
    return Mixed(slopes, curvatures, matrix, floors, limits, *box, np.arange(SIZE) >= REALS)


def feasible_points(mixed, touching):
    """For each integer choice, the vertices, and the curved row's points at some values of x_0."""
    model, first = mixed.model, mixed.model.nonlinear_rows
    sides = [
        (exact(sign * row), Fraction(sign * bound) if np.isfinite(bound) else FAR)
        for sign, by_row, box in (
            (1, model.row_upper, model.upper),
            (-1, model.row_lower, model.lower),
        )
        for row, bound in zip(
            [*mixed.matrix, *np.eye(SIZE)[:2]], [*by_row[first:], *box[:2]], strict=True
        )
        if np.isfinite(bound) or np.count_nonzero(row) == 1 == abs(row).max()
    ]
    ranges = (range(int(model.lower[j]), int(model.upper[j]) + 1) for j in range(REALS, SIZE))
    slope, bend, points = exact(mixed.slopes[-1]), Fraction(mixed.curvatures[-1, 0]), []
    for choice in itertools.product(*ranges):
        lines = [(row[0], row[1], bound - row[REALS:] @ choice) for row, bound in sides]
        if any(a == b == 0 > c for a, b, c in lines):
            continue
        found = {
            ((c * e - b * f) / determinant, (a * f - c * d) / determinant)
            for (a, b, c), (d, e, f) in itertools.combinations(lines, 2)
            if (determinant := a * e - b * d)
        }
        if first:
            room = Fraction(model.row_upper[0]) - slope[REALS:] @ choice
            xs = {*map(Fraction, touching), *(x for x, _ in found)}
            curve = {x: (room - bend * x * x - slope[0] * x) / slope[1] for x in xs}
            found = {(x, t) for x, t in found if t >= curve[x]} | set(curve.items())
        points += [
            (x, t, *choice) for x, t in found if all(a * x + b * t <= c for a, b, c in lines)
        ]
    return np.array(points, object).reshape(-1, SIZE)


def hold(rows, points):
    rows = rows.take(rows.limit != INF)
    matrix = np.zeros((rows.size, SIZE))
    matrix[rows.row, rows.column] = rows.value
    return (points @ exact(matrix.T) <= exact(rows.limit)).all()


def check_rows(seed, seen):
    rng = np.random.default_rng(seed)
    mixed = badly_scaled(rng)
    model = mixed.model
    points = feasible_points(mixed, [])
    near = points[(abs(points) < 1e20).all(axis=1)].astype(float)
    if not len(near):
        return
    trials = [rng.dirichlet(np.ones(3)) @ rng.choice(near, 3) for _ in range(3)]
    if model.nonlinear_rows:
        points = feasible_points(mixed, [x[0] for x in trials])
    implications = probe(model, Box(model.lower, model.upper), INF, INF)
    given = Rows.linear(model)
    tighter = tighten(given, implications, model.integer)
    rows = lift_alternatives(tighter, implications, model.integer)
    assert hold(tighter, points) and hold(rows, points), seed
    seen.update(tightened=tighter is not given, alternatives=rows is not tighter)
    tangents = ConvexRows.of(mixed.presolved, implications.box)
    for x in trials:
        x[2:5] = np.clip(x[2:5] + rng.choice([0, 0.3, -0.3], 3), 0, 1)
        planes = tangents.planes(x) if tangents else Rows.none()
        known = rows.followed_by(planes)
        kinds = {
            "planes": planes,
            "rounded": rounding_cuts(known, x, implications, model.integer),
            "lifted": lifted_cuts(known, x, implications, model.integer),
        }
        kinds["chosen"] = select(
            reduce(Rows.followed_by, kinds.values()), x, implications.caps, 100
        )
        for name, cuts in kinds.items():
            assert hold(cuts, points), (seed, name)
            seen[name] += int(np.isfinite(cuts.limit).sum())
        rows = rows.followed_by(kinds["chosen"])


def test_every_derived_row_holds_exactly():
    seen = Counter()
    with np.errstate(all="ignore"):
        for seed in range(60):
            check_rows(seed, seen)
    assert len(seen) == 6 and min(seen.values()) > 0, seen


def test_a_sum_is_the_next_float_above_the_exact_one():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 200, 4)) * 10.0 ** rng.integers(-3, 4, (2, 200, 4))
    start = -(a * b).sum(axis=1) * rng.choice([0, 1 + 1e-9], 200)
    found = Sums.of(start).plus(np.arange(800) // 4, a.ravel(), b.ravel()).rounded_up()
    expected = exact(start) + (exact(a) * exact(b)).sum(axis=1)
    assert (exact(np.nextafter(found, -INF)) < expected).all() and (expected <= exact(found)).all()


@pytest.mark.parametrize(
    ("a", "b", "most"), [(0.0, INF, 1.0), (2.0, INF, INF), (np.nan, 1.0, INF), (-1e200, 1e200, INF)]
)
def test_a_sum_that_is_no_number_bounds_nothing(a, b, most):
    assert Sums.of([1.0]).plus([0], [a], [b]).rounded_up() == most


@pytest.mark.parametrize("big", [1e9, 1e11, 1e15, 1e30])
def test_a_huge_m_shrinks_to_the_exact_range(big):
    mixed = Mixed([[-1, -10]], [[0, 0]], [[1, big]], [-INF], [big], [0, 0], [7.3, 1], [0, 1])
    rows = Rows.linear(strengthen(mixed.presolved, GRG()).model)
    assert [*rows.value, *rows.limit] == [1, 7.3, 7.3]


@pytest.mark.parametrize("big", [1e11, 1e13])
def test_a_huge_m_does_not_cut_off_the_optimum(big, monkeypatch):
    monkeypatch.setattr(_search, "_WORK_BEFORE_CUTS", 0)
    problem = bbbx.Problem(
        lambda v: -v["x"] - 10 * v["y"],
        {"x": bbbx.Real(0, 7.3), "y": bbbx.Boolean()},
        inequalities=lambda v: v["x"] - big * (1 - v["y"]),
    )
    result = bbbx.solve(problem)
    assert (result.status, result.fun) == ("optimal", pytest.approx(-10))


def test_a_row_in_small_units_keeps_its_booleans():
    matrix = [[1, -50, 0], [0, 3e-10, 3e-10]]
    box = [0, 0, 0], [4, 1, 1], [0, 1, 1]
    model = Mixed([[-1, 3, 0]], [[0, 0, 0]], matrix, [-INF] * 2, [0, 3e-10], *box).model
    implications = probe(model, Box(model.lower, model.upper), INF, INF)
    rows = tighten(Rows.linear(model), implications, model.integer)
    assert rows.value[rows.row == 1].tolist() == [3e-10, 3e-10]


def test_a_tangent_allows_for_cancellation_inside_its_function():
    # In floats, exp(x) + 2⁵⁰ is a multiple of 1/4. So the value at 1 is 2.75, above the true one.
    def row(v):
        return jnp.maximum(jnp.exp(v[0]) + 2.0**50, 0.0) - 2.0**50 - v[1]

    problem = bbbx.Problem(jnp.sum, bbbx.Real(0, 9, 2), inequalities=row)
    presolved = prepare(instantiate(problem), declared=None, implied_bounds=False, qcr=False)
    implications = probe(presolved.model, Box(presolved.lower, presolved.upper), INF, INF)
    plane = ConvexRows.of(presolved, implications.box).planes(np.ones(2))
    assert plane.size == 1 and plane.distance(np.array([1, np.e]))[0] <= 0


@pytest.mark.parametrize("offset", [0, 0.1, 1e6 + 0.1])
def test_perspectives_never_raise_the_value_of_a_feasible_point(offset):
    # Each source is off, and then within 1e-11 of the offset, or on at a cost of 1.
    matrix = [*np.hstack([np.eye(3), -np.eye(3)]), [1, 1, 1, 0, 0, 0]]
    limits, switches = [offset + 1e-11] * 3 + [3 * offset + 1], [0, 0, 0, 1, 1, 1]
    rows = matrix, [-INF] * 3 + limits[3:], limits
    box = [offset] * 3 + [0] * 3, [offset + 1] * 3 + [1] * 3
    mixed = Mixed([[-8 * offset] * 3 + [1] * 3], [[4, 4, 4, 0, 0, 0]], *rows, *box, switches)
    model = strengthen(mixed.presolved, GRG()).model
    assert model.evaluator is not mixed.model.evaluator or offset > 1
    point = np.array([limits[0], limits[0], offset + 1 - 2e-11, 0, 0, 1])
    assert model.objective(point) <= mixed.model.objective(point)
