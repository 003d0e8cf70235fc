from collections import Counter
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from mixed import REALS, SIZE, Mixed, random_model
from tapes import SEEDS

from bbbx import Answer, Outcome, Request
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._convex_rows import ConvexRows
from bbbx.cuts._lift_booleans import lift_alternatives, lifted_cuts
from bbbx.cuts._probing import probe
from bbbx.cuts._selection import select
from bbbx.cuts._squares import spare_in_block
from bbbx.cuts._strengthen import strengthen
from bbbx.lp._rows import Rows
from bbbx.presolve._boxes import Box
from bbbx_grg import GRG

INF = np.inf


def excess(rows, points):
    """By how much each point violates each row, beyond the rounding of its terms."""
    matrix = np.zeros((rows.size, points.shape[1]))
    matrix[rows.row, rows.column] = rows.value
    values, rounding = points @ matrix.T, 1e-13 * np.abs(points) @ np.abs(matrix.T)
    return np.maximum(values - rows.limit, rows.floor - values) - rounding


def root_value(presolved):
    model = presolved.model
    answer = GRG().prepare(model)(Request(model.lower, model.upper, np.zeros(model.size)))
    assert answer.outcome is Outcome.SOLVED
    return model.objective(answer.x)


def assert_keeps_its_sides(presolved):
    model = presolved.model
    rows, columns = model.hessian_pattern
    for i, weights in enumerate(np.eye(model.nonlinear_rows + 1)):
        hessian = np.zeros((model.size, model.size))
        hessian[rows, columns] = model.evaluator.hessian(np.ones(model.size), weights)
        eigenvalues = np.linalg.eigvalsh(hessian)
        rounding = 1e-13 * np.abs(eigenvalues).max()
        assert eigenvalues[0] >= -rounding or not presolved.convex_side[i]
        assert eigenvalues[-1] <= rounding or not presolved.concave_side[i]


class Careless:
    """A backend that calls any point a solution."""

    def __init__(self, rng):
        self.rng = rng

    def prepare(self, model):
        return lambda request: Answer(Outcome.SOLVED, self.rng.uniform(-0.5, 2, model.size))


def test_strengthening_keeps_exactly_the_integer_points():
    seen = Counter()

    @settings(max_examples=400)
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        mixed = random_model(rng)
        points = mixed.candidates(rng)
        violation, values = mixed.violation(points), mixed.functions(points)[:, 0]
        feasible = violation <= 1e-11
        cutoff = rng.choice(values[feasible]) if feasible.any() and rng.random() < 0.4 else INF
        backend = GRG() if rng.random() < 0.7 else Careless(rng)
        result = strengthen(mixed.presolved, backend, cutoff=cutoff)
        wanted = feasible & (values <= cutoff)
        assert not (result.infeasible and wanted.any())
        if result.infeasible:
            return
        model, rows = result.model, Rows.linear(result.model)
        seen["changed"] += result is not mixed.presolved
        seen["cut"] += (rows.origin < 0).any()
        seen["squares"] += model.evaluator is not mixed.model.evaluator
        if model.evaluator is not mixed.model.evaluator:
            assert_keeps_its_sides(result)
        for box in (model, result):
            assert (points[wanted] >= box.lower - 1e-8).all()
            assert (points[wanted] <= box.upper + 1e-8).all()
        assert (excess(rows, points[wanted]) <= 1e-8).all()

        inside = ((model.lower <= points) & (points <= model.upper)).all(axis=1)
        admitted = points[inside & (excess(rows, points) <= 0.0).all(axis=1)]
        assert (excess(Rows.linear(mixed.model), admitted) <= 1e-7).all()
        for point in rng.permutation(admitted)[:20]:
            expected = mixed.functions(point)
            np.testing.assert_allclose(model.evaluator.values(point), expected, 1e-9, 1e-7)

    check()
    assert seen["changed"] > 100
    assert seen["cut"] > 10
    assert seen["squares"] > 5


def test_cuts_at_any_point_are_valid():
    seen = Counter()

    @settings(max_examples=400)
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        mixed = random_model(rng)
        model, points = mixed.model, mixed.candidates(rng)
        points = points[mixed.violation(points) <= 1e-11]
        if not len(points):
            return
        implications = probe(model, Box(model.lower, model.upper), INF, INF)
        tangents, rows = ConvexRows.of(mixed.presolved, implications.box), Rows.linear(model)
        lifted = lift_alternatives(rows, implications, model.integer)
        assert (excess(lifted, points) <= 1e-8).all()
        seen["alternatives"] += lifted is not rows
        for _ in range(4):
            x = rng.dirichlet(np.ones(2)) @ rng.choice(points, 2)
            x = np.clip(x + rng.choice([0, 0, 0.3, -0.3], SIZE), *implications.box)
            x[REALS - 1] = rng.choice([x[REALS - 1], np.clip(0, *implications.box)[REALS - 1]])
            planes = tangents.planes(x) if tangents else Rows.none()
            known = rows.followed_by(planes)
            kinds = {
                "planes": planes,
                "rounded": rounding_cuts(known, x, implications, model.integer),
                "lifted": lifted_cuts(known, x, implications, model.integer),
            }
            found = reduce(Rows.followed_by, kinds.values())
            chosen = kinds["chosen"] = select(found, x, implications.caps, 100)
            for name, cuts in kinds.items():
                scale = np.maximum(1.0, cuts.largest(np.abs(cuts.value)))
                assert (excess(cuts, points) <= 1e-8 * scale).all()
                seen[name] += cuts.size
            rows = rows.followed_by(chosen)

    with np.errstate(all="ignore"):
        check()
    assert min(seen.values()) > 10, seen


def linear(cost, matrix, limit, upper, integer):
    nothing = np.zeros(len(cost))
    return Mixed([cost], [nothing], matrix, [-INF] * len(limit), limit, nothing, upper, integer)


@pytest.mark.parametrize("big", [50, 1e4, 1e9])
def test_a_big_m_shrinks_to_the_range_of_its_variable(big):
    mixed = linear([-1, 3], [[1, -big]], [0], [4, 1], [False, True])
    rows = Rows.linear(strengthen(mixed.presolved, GRG()).model)
    np.testing.assert_allclose([*rows.value, *rows.limit], [1, -4, 0], atol=1e-4)


def test_probing_fixes_a_boolean_that_no_single_row_does():
    # y0 needs both y1 and y2, which exclude each other.
    matrix = [[1, -1, 0], [1, 0, -1], [0, 1, 1]]
    result = strengthen(linear([-1, 0, 0], matrix, [0, 0, 1], [1] * 3, [True] * 3).presolved, GRG())
    assert result.model.upper.tolist() == result.upper.tolist() == [0, 1, 1]


def test_probing_proves_that_there_is_no_point():
    matrix = [[1, -1], [-1, 1], [1, 1], [-1, -1]]
    mixed = linear([1, 1], matrix, [0, 0, 1, -1], [1, 1], [True, True])
    assert strengthen(mixed.presolved, GRG()).infeasible


def test_a_point_that_is_feasible_within_the_tolerance_stays():
    mixed = linear([1, 1, 1], [[-0.3333333] * 3], [-1], [1, 1, 1], [True] * 3)
    assert not strengthen(mixed.presolved, GRG()).infeasible


def test_a_flow_cover_closes_the_gap():
    # A demand of 7 from two sources of 5 needs both: 20 + 7. The relaxation pays 14 + 7.
    matrix = [[1, 0, -5, 0], [0, 1, 0, -5], [-1, -1, 0, 0]]
    mixed = linear([1, 1, 10, 10], matrix, [0, 0, -7], [INF, INF, 1, 1], [0, 0, 1, 1])
    assert root_value(strengthen(mixed.presolved, GRG())) == pytest.approx(27)


def test_perspective_cuts_reach_the_hull_of_an_on_off_row():
    # min t − 2x + 2y with x² ≤ t and x ≤ 10y. Off costs 0 and on 1; the relaxation gives −0.81.
    slopes, curvatures = [[-2, 1, 2], [0, -1, 0]], [[0, 0, 0], [1, 0, 0]]
    rows = [[1, 0, -10]], [-INF, -INF], [0, 0]
    mixed = Mixed(slopes, curvatures, *rows, [0, 0, 0], [10, INF, 1], [0, 0, 1])
    assert root_value(mixed.presolved) == pytest.approx(-0.81)
    assert root_value(strengthen(mixed.presolved, GRG())) == pytest.approx(0, abs=1e-4)


def test_each_alternative_gets_its_own_big_m():
    # x ≤ z in one case and x ≤ 1.5z in the other, with z ≤ 4. So x − z is 2 at most.
    matrix = [[1, -1, 100, 0], [1, -1.5, 0, 100], [0, 0, 1, 1], [0, 0, -1, -1]]
    mixed = linear([-1, 1, 0, 0], matrix, [100, 100, 1, -1], [100, 4, 1, 1], [0, 0, 1, 1])
    implications = probe(mixed.model, Box(mixed.model.lower, mixed.model.upper), INF, INF)
    rows = lift_alternatives(Rows.linear(mixed.model), implications, mixed.model.integer)
    extremes = np.array([[4, 4, 1, 0], [6, 4, 0, 1]])
    np.testing.assert_allclose(excess(rows, extremes)[:, 0], 0, atol=1e-9)


def test_the_squares_of_an_objective_get_their_perspectives():
    # One unit from sources that cost 4x² + 1 each if used: two halves cost 4. Relaxed, 7/3.
    matrix = [*np.hstack([np.eye(3), -np.eye(3)]), [1, 1, 1, 0, 0, 0]]
    rows, box = (matrix, [-INF] * 3 + [1], [0, 0, 0, 1]), (np.zeros(6), np.ones(6))
    switches = [0, 0, 0, 1, 1, 1]
    mixed = Mixed([switches], [[4, 4, 4, 0, 0, 0]], *rows, *box, switches)
    assert root_value(mixed.presolved) == pytest.approx(7 / 3)
    assert 3.9 < root_value(strengthen(mixed.presolved, GRG())) <= 4 + 1e-9


@given(SEEDS)
def test_a_spare_diagonal_leaves_a_hessian_semidefinite(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(rng.integers(2, 9), 5)) * 10.0 ** rng.integers(-3, 4, 5)
    block, switched = factor.T @ factor, np.arange(5) < rng.integers(1, 6)
    with np.errstate(all="ignore"):
        spare = spare_in_block(block, switched)
    scale = np.sqrt(np.diag(block))
    assert np.linalg.eigvalsh((block - np.diag(spare)) / np.outer(scale, scale))[0] > -1e-13
    assert ((spare > 0) == (switched & (len(factor) >= 5))).all()


def test_a_switch_that_only_the_quadratic_row_enforces_leaves_that_row_alone():
    # x0² + x1² ≤ 4y is all that holds x at 0 when y is 0.
    slopes, curvatures = [[-1, -1, 4], [0, 0, -4]], [[0, 0, 0], [1, 1, 0]]
    rows, box = (np.zeros((0, 3)), [-INF], [0]), ([-2, -2, 0], [2, 2, 1])
    model = strengthen(Mixed(slopes, curvatures, *rows, *box, [0, 0, 1]).presolved, GRG()).model
    assert model.constraints(np.array([-0.5, -0.5, 0.0]))[0] == pytest.approx(0.5)


def test_a_tight_model_and_a_passed_deadline_change_nothing():
    tight = linear([-1, -2], [[1, 1]], [1], [1, 1], [True, True]).presolved
    assert strengthen(tight, GRG()) is tight
    loose = linear([-1, 3], [[1, -50]], [0], [4, 1], [False, True]).presolved
    assert strengthen(loose, GRG(), deadline=0.0) is loose
