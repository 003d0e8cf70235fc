"""The loop that drives a tree search, and the scheduler of the primal heuristics."""

import itertools
import math
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import bbbx
from bbbx.result._values import Stats
from bbbx.search.method._pace import drive
from bbbx.search.state._limits import Limits, Stop
from bbbx.search.state._scheduler import Budget, Heuristic, Scheduler, Timing
from bbbx.search.strategy import _primal_heuristics

MILLION = 1_000_000


class EndlessTree:
    finished = False

    def __init__(self, work_of_node, seconds=math.inf):
        self.state = SimpleNamespace(stats=Stats(), limits=Limits(seconds))
        self.work_of_node, self.rounds = work_of_node, []

    def advance(self, nodes):
        self.rounds.append(nodes)
        self.state.stats.work += nodes * self.work_of_node


@pytest.mark.parametrize("work_of_node", [40_000, MILLION])
def test_a_condition_on_the_work_is_met_closely_and_in_few_rounds(work_of_node):
    tree = EndlessTree(work_of_node)
    drive(tree, lambda: tree.state.stats.work >= 50 * MILLION)
    assert 50 * MILLION <= tree.state.stats.work <= 61 * MILLION and len(tree.rounds) < 40


def test_the_nodes_are_used_up_exactly_and_the_clock_is_read():
    tree = EndlessTree(40_000)
    drive(tree, nodes=1001)
    assert sum(tree.rounds) == 1001
    with pytest.raises(Stop):
        drive(EndlessTree(0, seconds=0.0))


def shares(costs, gains, weights):
    """The work that each of some heuristics gets in 600 turns. A gain is a share of the cutoff."""
    scheduler, stats, incumbents = Scheduler(), Stats(), SimpleNamespace(cutoff=1.0)
    heuristics = [
        Heuristic(str(i), Timing.BETWEEN_NODES, print, lambda _, weight=weight: weight)
        for i, weight in enumerate(weights)
    ]
    for turn in range(600):
        name = scheduler.choose(heuristics, None, stats.work).name
        with scheduler.turn(name, None, stats, incumbents):
            stats.work += costs[int(name)] * MILLION
            incumbents.cutoff *= 1 - gains[int(name)] * (turn < 10)
    return [scheduler.records[heuristic.name].work / stats.work for heuristic in heuristics]


def test_work_goes_by_weight_and_success_whatever_a_turn_costs():
    assert shares([1, 9, 1], [0, 0, 0], [1, 1, 0]) == pytest.approx([0.5, 0.5, 0], abs=0.02)
    assert shares([1, 1], [0, 0], [3, 1]) == pytest.approx([0.75, 0.25], abs=0.02)
    assert 0.8 < shares([1, 1], [0.01, 0], [1, 1])[0] < 1


def test_a_budget_falls_to_its_least_share_and_a_better_point_renews_it():
    def earned(fruitless, cutoff):
        budget = Budget(0.5, 0.1, fruitless=fruitless, cutoff=1.0)
        budget.earn(100, cutoff)
        return budget.credit

    assert (earned(0, 1.0), earned(1e9, 1.0)) == pytest.approx((60, 10), rel=1e-6)
    assert earned(50, 0.9) > earned(50, 1.0) == earned(50, 1.0 - 1e-9)


MATRIX = np.random.default_rng(0).normal(size=(6, 6))
POINTS = np.array(list(itertools.product(range(-2, 3), repeat=6)))


def least_squares(k):
    return jnp.sum((k @ MATRIX - 0.7) ** 2, axis=-1)


@pytest.fixture
def eager(monkeypatch):
    """Give the heuristics turns from the first node on, as if they were in a long search."""
    monkeypatch.setattr(_primal_heuristics, "_DELAY", 0)
    monkeypatch.setattr(_primal_heuristics.PrimalHeuristics, "_least_share", lambda *_: 4.0)
    return lambda heuristics: monkeypatch.setattr(_primal_heuristics, "HEURISTICS", heuristics)


def test_one_entry_adds_a_heuristic_and_classic_runs_none(eager):
    best, seen = POINTS[np.argmin(least_squares(POINTS))], []

    def oracle(at):
        seen.append(at.x)
        at.state.incumbents.offer(best.astype(float))

    eager([Heuristic("oracle", Timing.AT_ROOT, oracle, lambda at: 1.0)])
    problem = bbbx.Problem(least_squares, bbbx.Integer(-2, 2, 6))
    assert bbbx.solve(problem, node_limit=2, classic=True).x is None and not seen
    assert bbbx.solve(problem, node_limit=2).x.tolist() == best.tolist() and len(seen) == 1


@pytest.mark.parametrize("name", ["multistart", "annealing", "tabu search"])
def test_convexity_switches_no_heuristic_off(eager, name):
    problem, values = bbbx.Problem(least_squares, bbbx.Integer(-2, 2, 6)), []
    named = [h._replace(delay=0) for h in _primal_heuristics.HEURISTICS if h.name == name]
    for heuristics in ([], named):
        eager(heuristics)
        result = bbbx.solve(problem, node_limit=3)
        values.append(result.fun)
    assert result.convex and least_squares(POINTS).min() - 1e-5 <= values[1] < values[0]
