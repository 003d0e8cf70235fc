from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from mixed import SIZE, Mixed, random_mixed
from tapes import SEEDS

from bbbx import Answer, Outcome, Request
from bbbx.cuts._aggregation import rounding_cuts
from bbbx.cuts._probing import probe
from bbbx.cuts._rows import Rows
from bbbx.cuts._selection import select
from bbbx.cuts._strengthen import strengthen
from bbbx.cuts._tangents import Tangents
from bbbx.presolve._root import Box
from bbbx_grg import GRG

INF = np.inf


def excess(rows, points):
    """By how much each point violates each row, beyond the rounding of its terms."""
    matrix = np.zeros((rows.size, points.shape[1]))
    matrix[rows.row, rows.column] = rows.value
    values, rounding = points @ matrix.T, 1e-13 * np.abs(points) @ np.abs(matrix.T)
    return np.maximum(values - rows.limit, rows.floor - values) - rounding


def root_value(prepared):
    model = prepared.model
    answer = GRG().prepare(model)(Request(model.lower, model.upper, np.zeros(model.size)))
    assert answer.outcome is Outcome.SOLVED
    return model.objective(answer.x)


class Careless:
    """A backend that calls any point a solution."""

    def __init__(self, rng):
        self.rng = rng

    def prepare(self, model):
        return lambda request: Answer(Outcome.SOLVED, self.rng.uniform(-0.5, 2, model.size))


def test_strengthening_keeps_exactly_the_integer_points():
    seen = Counter()

    @settings(max_examples=250)
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        mixed = random_mixed(rng)
        points = mixed.candidates(rng)
        violation, values = mixed.violation(points), mixed.functions(points)[:, 0]
        feasible = violation <= 1e-11
        cutoff = rng.choice(values[feasible]) if feasible.any() and rng.random() < 0.4 else INF
        backend = GRG() if rng.random() < 0.7 else Careless(rng)
        result = strengthen(mixed.prepared, backend, cutoff=cutoff)
        wanted = feasible & (values <= cutoff)
        assert not (result.infeasible and wanted.any())
        if result.infeasible:
            return
        model, rows = result.model, Rows.linear(result.model)
        seen["changed"] += result is not mixed.prepared
        seen["cut"] += (rows.origin < 0).any()
        for box in (model, result):
            assert (points[wanted] >= box.lower - 1e-8).all()
            assert (points[wanted] <= box.upper + 1e-8).all()
        assert (excess(rows, points[wanted]) <= 1e-8).all()
        for point in rng.permutation(points[wanted])[:20]:
            expected = mixed.functions(point)
            np.testing.assert_allclose(model.evaluator.values(point), expected, 1e-9, 1e-7)

        inside = ((model.lower <= points) & (points <= model.upper)).all(axis=1)
        admitted = points[inside & (excess(rows, points) <= 0.0).all(axis=1)]
        assert (excess(Rows.linear(mixed.model), admitted) <= 1e-7).all()

    check()
    assert seen["changed"] > 100
    assert seen["cut"] > 10


def test_cuts_at_any_point_are_valid():
    seen = Counter()

    @settings(max_examples=250)
    @given(SEEDS)
    def check(seed):
        rng = np.random.default_rng(seed)
        mixed = random_mixed(rng)
        model, points = mixed.model, mixed.candidates(rng)
        points = points[mixed.violation(points) <= 1e-11]
        if not len(points):
            return
        facts = probe(model, Box(model.lower, model.upper), INF, INF)
        tangents, rows = Tangents(mixed.prepared), Rows.linear(model)
        for _ in range(4):
            x = rng.dirichlet(np.ones(2)) @ rng.choice(points, 2)
            x = np.clip(x + rng.choice([0, 0, 0.3, -0.3], SIZE), *facts.box)
            planes = tangents.at(x)
            perspective = tangents.perspective_cuts(x, planes, facts)
            rounded = rounding_cuts(rows.followed_by(planes), x, facts, model.integer)
            chosen = select(perspective.followed_by(rounded), x, facts.caps, 100)
            for name, cuts in {"perspective": perspective, "rounded": rounded, "": chosen}.items():
                scale = np.maximum(1.0, cuts.largest(np.abs(cuts.value)))
                assert (excess(cuts, points) <= 1e-8 * scale).all()
                seen[name] += cuts.size
            rows = rows.followed_by(chosen)

    with np.errstate(all="ignore"):
        check()
    assert min(seen.values()) > 50


def linear(cost, matrix, limit, upper, integer):
    nothing = np.zeros(len(cost))
    return Mixed([cost], [nothing], matrix, [-INF] * len(limit), limit, nothing, upper, integer)


@pytest.mark.parametrize("big", [50, 1e4, 1e9])
def test_a_big_m_shrinks_to_the_range_of_its_variable(big):
    mixed = linear([-1, 3], [[1, -big]], [0], [4, 1], [False, True])
    rows = Rows.linear(strengthen(mixed.prepared, GRG()).model)
    np.testing.assert_allclose([*rows.value, *rows.limit], [1, -4, 0], atol=1e-4)


def test_probing_fixes_a_boolean_that_no_single_row_does():
    # y0 needs both y1 and y2, which exclude each other.
    matrix = [[1, -1, 0], [1, 0, -1], [0, 1, 1]]
    result = strengthen(linear([-1, 0, 0], matrix, [0, 0, 1], [1] * 3, [True] * 3).prepared, GRG())
    assert result.model.upper.tolist() == result.upper.tolist() == [0, 1, 1]


def test_probing_proves_that_there_is_no_point():
    matrix = [[1, -1], [-1, 1], [1, 1], [-1, -1]]
    mixed = linear([1, 1], matrix, [0, 0, 1, -1], [1, 1], [True, True])
    assert strengthen(mixed.prepared, GRG()).infeasible


def test_a_point_that_is_feasible_within_the_tolerance_stays():
    mixed = linear([1, 1, 1], [[-0.3333333] * 3], [-1], [1, 1, 1], [True] * 3)
    assert not strengthen(mixed.prepared, GRG()).infeasible


def test_a_flow_cover_closes_the_gap():
    # A demand of 7 from two sources of 5 needs both: 20 + 7. The relaxation pays 14 + 7.
    matrix = [[1, 0, -5, 0], [0, 1, 0, -5], [-1, -1, 0, 0]]
    mixed = linear([1, 1, 10, 10], matrix, [0, 0, -7], [INF, INF, 1, 1], [0, 0, 1, 1])
    assert root_value(strengthen(mixed.prepared, GRG())) == pytest.approx(27)


def test_perspective_cuts_reach_the_hull_of_an_on_off_row():
    # min t − 2x + 2y with x² ≤ t and x ≤ 10y. Off costs 0 and on 1; the relaxation gives −0.81.
    slopes, curvatures = [[-2, 1, 2], [0, -1, 0]], [[0, 0, 0], [1, 0, 0]]
    rows = [[1, 0, -10]], [-INF, -INF], [0, 0]
    mixed = Mixed(slopes, curvatures, *rows, [0, 0, 0], [10, INF, 1], [0, 0, 1])
    assert root_value(mixed.prepared) == pytest.approx(-0.81)
    assert root_value(strengthen(mixed.prepared, GRG())) == pytest.approx(0, abs=1e-4)


def test_a_tight_model_and_a_passed_deadline_change_nothing():
    tight = linear([-1, -2], [[1, 1]], [1], [1, 1], [True, True]).prepared
    assert strengthen(tight, GRG()) is tight
    loose = linear([-1, 3], [[1, -50]], [0], [4, 1], [False, True]).prepared
    assert strengthen(loose, GRG(), deadline=0.0) is loose
