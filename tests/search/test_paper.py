"""The paper's method, section by section."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from problems import instance, lattice, paper_example

import bbbx

CRITERIA = [
    "nearest-integer",
    "nearest-half",
    "pseudo-cost",
    "degradation",
    "max-min",
    "reliability",
]
RANKERS = ["reduced-gradient", "index", "none"]


@pytest.mark.parametrize(
    ("criterion", "accepted", "with_refusal", "without"),
    [("nearest-integer", 13, 35, 38), ("nearest-half", 8, 22, 25)],
)
def test_the_counts_of_the_example(criterion, accepted, with_refusal, without):
    problem = paper_example(convex=True)
    for refusal, optimizations in ((True, with_refusal), (False, without)):
        result = bbbx.solve(problem, classic=True, criterion=criterion, refusal=refusal)
        assert (result.status, result.fun, result.x.tolist()) == ("optimal", 829, [1, 1, 1])
        assert result.stats.accepted == accepted
        assert result.stats.optimizations == optimizations
        assert result.stats.max_stored == 3
        assert (result.stats.evaluations > 0) == refusal


def test_the_trace_reads_like_the_papers_table():
    result = bbbx.solve(paper_example(), classic=True, record=True)
    trace = result.trace
    np.testing.assert_allclose(trace[0].x, [2.6, 3.15, 3.8325])
    assert [visit.value for visit in trace if visit.improved] == pytest.approx([17419, 934, 829])
    assert [visit.fixed for visit in trace[1:5]] == [
        ((0, 3),),
        ((0, 3), (2, 5)),
        ((0, 3), (2, 5), (1, 4)),
        ((0, 3), (2, 5), (1, 3)),
    ]
    assert [visit.state for visit in trace[:5]] == ["A2", "OA2", "OA2", "OR3", "RR4"]
    # x3 = 6 is a FIV under x1 = 4, and its remaining wing is not forgotten.
    assert ((0, 4), (2, 5)) in [visit.fixed for visit in trace]
    row = str(trace).splitlines()[4].split()
    assert row[:1] + row[4:11] == ["3", "3*", "4*", "5*", "17419", "OR3", "3", "terminal,"]


@pytest.mark.parametrize("backend", ["grg", "slsqp", "ipopt"])
@pytest.mark.parametrize("name", ["example", "alan", "synthes1", "nvs03"])
def test_every_backend_criterion_and_ranker(shared, backend, name):
    problem, optimum = (paper_example(), 829) if name == "example" else instance(shared, name)
    for criterion, ranker in itertools.product(CRITERIA, RANKERS):
        for classic in (True, False) if backend == "grg" or ranker == "none" else (True,):
            result = bbbx.solve(
                problem, backend=backend, criterion=criterion, ranker=ranker, classic=classic
            )
            assert result.status == "optimal", (criterion, ranker, classic)
            assert result.fun == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize(
    ("name", "switch", "counter", "work"),
    [
        ("clay0204m", "auxiliary", "auxiliary_refusals", "iterations"),
        ("nvs12", "refusal", "bound_refusals", "optimizations"),
        ("synthes3", "interruption", "interruptions", "iterations"),
    ],
)
def test_each_device_saves_work_and_keeps_the_optimum(shared, name, switch, counter, work):
    problem, optimum = instance(shared, name)
    others = {"interruption": False} if switch == "refusal" else {}
    on, off = (
        bbbx.solve(problem, classic=True, criterion="degradation", **others, **{switch: state})
        for state in (True, False)
    )
    for result in (on, off):
        assert result.status == "optimal"
        assert result.fun == pytest.approx(optimum, rel=2e-6)
    assert on.stats[counter] > 0 == off.stats[counter]
    assert on.stats[work] < off.stats[work]


@pytest.mark.parametrize("ranker", RANKERS)
def test_an_optimum_in_the_remaining_wing_of_a_fiv(ranker):
    # The relaxation has y = 0 and k = 0.5, but no integer k is feasible with y = 0.
    problem = bbbx.Problem(
        lambda v: 3 * v[1] + v[0] ** 2,
        [bbbx.Integer(0, 5), bbbx.Boolean()],
        equalities=lambda v: 2 * v[0] - v[1] - 1,
    )
    result = bbbx.solve(problem, classic=True, ranker=ranker)
    assert (result.status, result.fun) == ("optimal", 4)


def test_a_non_convex_search_walks_both_wings_to_the_bounds_and_proves_nothing():
    problem = bbbx.Problem(
        lambda v: jnp.cos(v[0]) + 0.1 * v[0] + jnp.sin(v[1]), [bbbx.Integer(-4, 5), bbbx.Real(0, 6)]
    )
    result = bbbx.solve(problem, classic=True, x0=[2.5, 4.0], record=True)
    assert [visit.fixed[0][1] for visit in result.trace[1:]] == [3, 4, 2, 5, 1, 0, -1, -2, -3, -4]
    assert result.fun == pytest.approx(np.cos(3) - 0.3 - 1)
    assert result.status == "feasible"


@pytest.mark.parametrize("shift", ["per-variable", "uniform"])
def test_the_shift_is_reported(shift):
    problem = bbbx.Problem(lambda y: 4 * y[0] * y[1] - y[0] - 2 * y[1], bbbx.Boolean(2))
    result = bbbx.solve(problem, classic=True, shift=shift)
    assert (result.status, result.fun, result.convex) == ("optimal", -2, True)
    np.testing.assert_allclose(result.shifts["objective"], [4, 4], rtol=1e-2)
    assert not bbbx.solve(problem, classic=True, shift="none").shifts


@pytest.mark.parametrize("classic", [False, True])
def test_no_more_nodes_are_stored_than_there_are_integer_variables(classic):
    result = bbbx.solve(lattice(24), classic=classic, node_limit=3000)
    assert result.stats.nodes > 24 * 10
    assert result.stats.max_stored <= 24
