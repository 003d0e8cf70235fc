"""The properties of §I.13 and §I.14, and a seeded part of benchmarks/agreement.py."""

import random
import runpy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from places import ROOT

import bbbx
from bbbx import testing

AGREEMENT = runpy.run_path(str(ROOT / "benchmarks" / "agreement.py"))
CRITERIA = [
    "nearest-integer",
    "nearest-half",
    "pseudo-cost",
    "degradation",
    "max-min",
    "reliability",
]


def random_criterion(seed):
    chance = random.Random(seed)
    return lambda node: bbbx.Branch(chance.choice(list(node.candidates)), chance.random() < 0.5)


def random_ranker(seed):
    chance = random.Random(seed)
    return lambda node, fivs: chance.sample(list(fivs), chance.randint(0, len(fivs)))


criteria = st.sampled_from(CRITERIA) | st.integers(0, 99).map(random_criterion)
rankers = st.sampled_from(["reduced-gradient", "index", "none"]) | st.integers(0, 99).map(
    random_ranker
)


@settings(max_examples=20)
@given(testing.problems(), criteria, rankers)
def test_the_search_ends_at_the_optimum_and_visits_no_node_twice(case, criterion, ranker):
    for classic in (True, False):
        result = bbbx.solve(
            case.problem, criterion=criterion, ranker=ranker, classic=classic, record=True
        )
        assert result.stopped_by == "finished"
        # The 1977 method alone proves only what is convex, or becomes so by the α-shift.
        testing.check_result(case, result, proved=not classic or case.convex)
        assert result.stats.max_stored <= case.problem.variables.integer.sum()
        nodes = [frozenset(visit.fixed) for visit in result.trace]
        assert len(set(nodes)) == len(nodes)


@pytest.mark.parametrize(("name", "count"), [("integer", 9), ("mixed", 5), ("boolean", 5)])
def test_a_sweep_agrees_with_enumeration(name, count):
    statuses = {AGREEMENT["check"](AGREEMENT["SWEEPS"][name], seed).status for seed in range(count)}
    assert statuses == ({"optimal", "infeasible"} if name == "integer" else {"optimal"})


def test_an_unreliable_backend_causes_no_false_answer():
    tree, faults = AGREEMENT["SWEEPS"]["unreliable"], 0
    for seed in range(10):
        options = tree.options(seed)
        AGREEMENT["check"](tree, seed, **options)
        faults += options["backend"].faults
    assert faults >= 10
