"""The LP relaxation and its cut pool, and separators as a contributor would add them."""

import itertools
import math
import pickle
from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.cuts import _rounds
from bbbx.cuts._separation import Separator, Timing
from bbbx.lp._program import TANGENT, drop_slack_rows, row_count, rows_of
from bbbx.lp._relaxation import LPRelaxation
from bbbx.lp._rows import Rows
from bbbx.outer._outer import NODE, approximate
from bbbx.presolve._prepare import prepare
from bbbx.problem._instance import instantiate
from bbbx.relaxation._lift import lift
from bbbx.relaxation._relaxation import ROOT, Relaxation
from bbbx.testing import forced_tangents

SIZE = 12
POINTS = np.array(list(itertools.product((0.0, 1.0), repeat=SIZE)))


def knapsack(seed, is_convex):
    """The problem, its weights and room, and its cost at each of `POINTS`: inf if too heavy."""
    random = np.random.default_rng(seed)
    weights, values = random.integers(20, 60, SIZE), random.uniform(4, 9, SIZE)
    room = weights.sum() // 2 + 0.5

    def cost(y, numpy=jnp):
        bend = (y - 0.5) ** 2 if is_convex else numpy.sin(2 * y + numpy.roll(y, 1, axis=-1))
        return (bend / 3 - values * y).sum(axis=-1)

    problem = bbbx.Problem(cost, bbbx.Boolean(SIZE), inequalities=lambda y: weights @ y - room)
    return problem, weights, room, np.where(POINTS @ weights <= room, cost(POINTS, np), np.inf)


def covers(weights, room, is_local):
    """Of some items that overfill the knapsack, one must stay out.

    A local cut leaves out the items that the node's box has put in.
    """

    def separate(at):
        order = np.argsort(-at.x[:SIZE], kind="stable")
        cover = order[: np.searchsorted(np.cumsum(weights[order]), room) + 1]
        cover = cover[at.lower[cover] < 1.0] if is_local else cover
        return Rows.of_forms([dict.fromkeys(cover.tolist(), 1.0)], np.array([len(cover) - 1.0]))

    return lambda formulation: separate


@pytest.fixture
def made(monkeypatch):
    """How many cuts each kind of relaxation has got, by origin and by whether it is at the root."""
    counts, add_cuts = Counter(), LPRelaxation.add_cuts

    def counted(relaxation, cuts, origin, *more):
        program = relaxation.program
        is_root = (program.lower < program.upper)[:SIZE].all()
        for k in np.broadcast_to(origin, cuts.size):
            counts[type(relaxation).__name__, relaxation.origins[k], is_root] += 1
        add_cuts(relaxation, cuts, origin, *more)

    monkeypatch.setattr(LPRelaxation, "add_cuts", counted)
    return counts


@pytest.mark.parametrize("is_local", [False, True])
@pytest.mark.parametrize("kind", ["OuterApproximation", "Relaxation"])
def test_a_new_separator_makes_cuts_below_the_root(monkeypatch, made, kind, is_local):
    monkeypatch.setattr("bbbx.search.nodes._spatial_bounder._NODES_BENEATH", 0)
    monkeypatch.setattr("bbbx.search.nodes._spatial_bounder._BEFORE_ENUMERATING", math.inf)
    listed = list(_rounds.SEPARATORS)
    for seed in range(4):
        problem, weights, room, costs = knapsack(seed, kind == "OuterApproximation")
        new = Separator("greedy covers", Timing.ANY_NODE, covers(weights, room, is_local), is_local)
        monkeypatch.setattr(_rounds, "SEPARATORS", [*listed, new])
        with forced_tangents():
            result = bbbx.solve(problem, keep=3)
        assert result.status == "optimal"
        assert [one.fun for one in result.solutions] == pytest.approx(np.sort(costs)[:3])
    assert made[kind, "greedy covers", False] > 0, made


def outer_of(problem):
    presolved = prepare(instantiate(problem), declared=None, implied_bounds=False, qcr=False)
    return approximate(presolved, np.zeros(presolved.model.size), bbbx.Stats(), lambda: None)


def bound_of(outer, warm, stats):
    box = outer.tangents.lower, outer.tangents.upper
    return outer.bound(box, warm, math.inf, NODE._replace(depth=math.inf), stats, lambda: None)


def relaxation_of(problem):
    model = instantiate(problem).model
    return Relaxation(lift(model, model.lower, model.upper), bbbx.Stats(), lambda: None)


def solve_on(relaxation, lower, upper, warm=None):
    relaxation.start(lower, upper, lower, warm)
    return relaxation.bound(lower, upper, math.inf, ROOT)


def at_most(count, copies=1):
    return Rows.of_forms([dict.fromkeys(range(SIZE), 1.0)] * copies, np.full(copies, float(count)))


def test_a_root_separator_is_not_called_at_a_node(monkeypatch):
    problem, weights, room, _ = knapsack(0, is_convex=True)
    new = Separator("greedy covers", Timing.ROOT, covers(weights, room, False))
    monkeypatch.setattr(_rounds, "SEPARATORS", [new])
    assert "greedy covers" not in outer_of(problem).origins
    monkeypatch.setattr(_rounds, "SEPARATORS", [new._replace(timing=Timing.ANY_NODE)])
    assert "greedy covers" in outer_of(problem).origins


def test_a_stored_basis_survives_rows_that_come_and_go():
    outer, stats = outer_of(knapsack(0, is_convex=True)[0]), bbbx.Stats()
    first, room = bound_of(outer, None, bbbx.Stats()), len(outer.program.y)
    drop_slack_rows(outer.program, 0, 0)
    before = row_count(outer.program)
    outer.add_cuts(at_most(SIZE, copies=3 * room), outer.origin_of("idle"))
    assert row_count(outer.program) == before + 3 * room == before + outer.pool.size
    for copy in (outer, pickle.loads(pickle.dumps(outer))):
        copy.program.basic[:], copy.program.row_basic[:] = False, True
        assert bound_of(copy, first.warm, stats).value == pytest.approx(first.value)
    assert stats.pivots == 0


def test_a_dropped_cut_comes_back_from_the_pool_with_its_identity():
    outer = outer_of(knapsack(0, is_convex=True)[0])
    outer.add_cuts(at_most(2), outer.origin_of("two items"))
    identity = outer.program.identity[row_count(outer.program) - 1]
    drop_slack_rows(outer.program, 0, 0)
    assert identity not in outer.program.identity[: row_count(outer.program)]
    warm = bound_of(outer, None, bbbx.Stats()).warm
    assert warm.x[:SIZE].sum() == pytest.approx(2) and identity in warm.tight


def test_tangents_that_find_no_room_make_some():
    outer = outer_of(knapsack(0, is_convex=True)[0])
    before, calls = row_count(outer.program), len(outer.program.y)
    for share in np.linspace(0, 1, calls):
        outer.touch(np.full(SIZE, share))
    assert (
        outer.program.origin[before : row_count(outer.program)] == TANGENT
    ).sum() >= calls * SIZE


def test_a_local_cut_stays_in_its_subtree(monkeypatch):
    def few_if_first(at):
        return at_most(1) if at.lower[0] == 1.0 else Rows.none()

    new = Separator("local", Timing.ANY_NODE, lambda _: few_if_first, is_local=True)
    monkeypatch.setattr(_rounds, "SEPARATORS", [new])
    relaxation = relaxation_of(knapsack(0, is_convex=False)[0])
    lower, upper = relaxation.lifted.lower, relaxation.lifted.upper
    with_first = np.append(1.0, lower[1:])
    solve_on(relaxation, with_first, upper)
    assert relaxation.cut_off_by(np.append([1, 1], np.zeros(SIZE - 2))) == "local"
    assert relaxation.cut_off_by(np.append([0, 1, 1], np.zeros(SIZE - 3))) is None
    warm = relaxation.warm()
    for box, has_it in (((with_first, upper), True), ((lower, upper), False)):
        relaxation.start(*box, lower, warm)
        assert (rows_of(relaxation.program).limit == 1.0).any() == has_it


@pytest.mark.parametrize("is_convex", [True, False])
def test_a_wrong_cut_is_named_by_a_point_that_it_loses(is_convex):
    problem, _, _, costs = knapsack(1, is_convex)
    relaxation = outer_of(problem) if is_convex else relaxation_of(problem)
    if not is_convex:
        solve_on(relaxation, relaxation.lifted.lower, relaxation.lifted.upper)
    best = POINTS[costs.argmin()]
    assert not any(map(relaxation.cut_off_by, POINTS[np.argsort(costs)[:50]]))
    assert np.isfinite(relaxation.columns_at(best)).all()
    relaxation.add_cuts(at_most(best.sum() - 1), relaxation.origin_of("wrong"))
    assert relaxation.cut_off_by(best) == "wrong"
    drop_slack_rows(relaxation.program, 0, 0)
    assert relaxation.cut_off_by(best) == "wrong"
