"""The hard families of bbbx.testing: their optima are right, and bbbx claims nothing false."""

import dataclasses
import math
import random
import runpy
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from places import ROOT

import bbbx
from bbbx import testing
from bbbx.cuts import _strengthen
from bbbx.lp._relaxation import LPRelaxation
from bbbx.testing import CheckError, _continuous, _structured
from bbbx.testing._disguises import disguise
from bbbx.testing._draws import Draws
from bbbx.testing._families import FAMILIES
from bbbx.testing._scaled import enumerated
from bbbx.testing._units import as_case, natural_units, random_units

AGREEMENT = runpy.run_path(str(ROOT / "benchmarks" / "agreement.py"))
STRUCTURED = ["flow", "lot-sizing", "disjunction", "semi-continuous"]
#: Beside the first few seeds of each sweep, some on which a false claim or a crash has been seen.
SHARP = {
    "scaled": [29, 52, 85],
    "continuous": [16, 17, 19, 66, 72],
    "slab": [8, 16, 21],
    "scaled-cuts": [41, 101, 173],
    "structured": [8, 152],
    "scaled-structured": [25, 38],
    "jumps": [22, 42, 116, 135, 140, 221, 285, 296],
    "infinite": [9, 161, 203],
    "unbounded": [11, 17, 20],
    "tiny-continuous": [152, 164],
    "tiny-slab": [92, 2173],
    "tiny-structured": [117, 245],
}
SOLVED = {
    "convex": lambda draw: enumerated(FAMILIES["convex"], draw),
    "mixed": lambda draw: enumerated(FAMILIES["mixed"], draw),
    "continuous": _continuous.planted,
    "regression": _continuous.regression,
    "slab": _continuous.slab,
    "flow": _structured.flow,
    "lot-sizing": _structured.lot_sizing,
    "disjunction": _structured.disjunction,
    "semi-continuous": _structured.semicontinuous,
}


def draws(seed, most=3):
    return Draws(random.Random(seed).randint, most)


def claim(x, fun, bound, status="optimal"):
    finished = bbbx.StoppedBy.FINISHED
    return bbbx.Result(x, fun, bound, bbbx.Status(status), finished, "", bbbx.Stats())


@pytest.mark.parametrize("name", SOLVED)
def test_the_known_point_attains_the_optimum_in_any_units(name):
    factors = []
    for seed in range(100):
        solved = SOLVED[name](draw := draws(seed))
        disguise(draw, solved)
        units = random_units(draw, solved)
        case = as_case(solved, units, maximize=seed % 2 == 1)
        x, optimum = units.scales * (solved.point + units.offsets), case.optimum
        testing.check_result(case, claim(x, optimum, optimum))
        error = (-1) ** seed * 1e-4 * max(case.unit, abs(optimum))
        with pytest.raises(CheckError, match="the bound is"):
            testing.check_result(case, claim(x, optimum, optimum + error), abs_gap=0)
        factors += [*units.scales, *units.rows, units.unit]
    assert min(factors) < 2e-9 and max(factors) > 5e8


@pytest.mark.parametrize("name", ["mixed", "continuous", "disjunction", "semi-continuous"])
def test_scipy_finds_the_same_optimum(name, monkeypatch):
    monkeypatch.setattr(_structured, "_large", lambda draw: 100.0)
    for seed in range(4):
        solved = SOLVED[name](draws(seed, 2))
        case = as_case(solved, natural_units(solved), maximize=False)
        assert testing.enumerate_optimum(case.problem).fun == pytest.approx(case.optimum, abs=1e-5)


@pytest.mark.parametrize("name", ["flow", "lot-sizing"])
def test_highs_finds_the_same_optimum(name, monkeypatch):
    monkeypatch.setattr(_structured, "_large", lambda draw: 100.0)
    for seed in range(20):
        solved = SOLVED[name](draws(seed))
        unit, zero = np.eye(solved.size), np.zeros(solved.size)
        rows = [(row(unit) - row(zero), -np.inf, -row(zero)) for row in solved.inequalities]
        rows += [(row(unit) - row(zero), -row(zero), -row(zero)) for row in solved.equalities]
        best = scipy.optimize.milp(
            solved.objective.linear,
            integrality=solved.integer,
            bounds=(solved.lower, solved.upper),
            constraints=scipy.optimize.LinearConstraint(*zip(*rows, strict=True)),
        )
        assert best.fun + solved.objective.constant == pytest.approx(solved.least, abs=1e-4)


def test_lapack_finds_the_same_regression():
    for seed in range(30):
        solved = _continuous.regression(draws(seed))
        design = np.array([ridge.slopes for ridge in solved.objective.ridges])
        data = -np.array([ridge.offset for ridge in solved.objective.ridges])
        line = design[:, :2] - [design[0, 0], 0]
        steps = range(solved.lower[2], solved.upper[2] + 1) if solved.size == 3 else [0]
        least = min(np.linalg.lstsq(line, data - k * design[:, -1])[1][0] for k in steps)
        assert solved.least == pytest.approx(least, rel=1e-7, abs=1e-7)


def test_only_a_point_that_misses_a_soft_row_may_beat_the_optimum():
    problem = bbbx.Problem(lambda x: x, bbbx.Real(0, 9), inequalities=lambda x: 1e-9 * (5 - x))
    case, gained = testing.Case(problem, 5.0, soft_rows=True), claim(np.array(0.0), 0.0, 0.0)
    testing.check_result(case, gained)
    with pytest.raises(CheckError, match="violates a row by 5e-09"):
        testing.check_result(dataclasses.replace(case, soft_rows=False), gained)
    with pytest.raises(CheckError, match="fun is 5"):
        testing.check_result(dataclasses.replace(case, optimum=6.0), claim(np.array(5.0), 5.0, 5.0))


def test_any_bound_on_an_unbounded_problem_is_false():
    case = testing.Case(bbbx.Problem(lambda x: -x, bbbx.Real(0)), -math.inf)
    testing.check_result(case, claim(np.array(1.0), -1.0, -math.inf, "unbounded"))
    with pytest.raises(CheckError, match="the bound is"):
        testing.check_result(case, claim(np.array(1.0), -1.0, -1e99, "feasible"), proved=False)


def test_forced_cuts_reach_every_routine_and_end_with_their_block(monkeypatch):
    effects = Counter()

    def watch(owner, name, has_effect):
        function = getattr(owner, name)

        def watched(*given):
            result = function(*given)
            effects[name] += bool(has_effect(result, given[0]))
            return result

        monkeypatch.setattr(owner, name, watched)

    watch(_strengthen, "probe", lambda facts, _: facts is not None and len(facts.literal))
    watch(_strengthen, "tighten", lambda rows, before: rows is not before)
    watch(_strengthen, "lift_alternatives", lambda rows, before: rows is not before)
    watch(_strengthen, "with_perspectives", lambda pair, before: pair[0] is not before)
    watch(_strengthen, "_raised", lambda pair, _: pair[1].size)
    add_cuts = LPRelaxation.add_cuts

    def by_origin(relaxation, cuts, origin, *more):
        effects.update(relaxation.origins[k] for k in np.broadcast_to(origin, cuts.size))
        add_cuts(relaxation, cuts, origin, *more)

    monkeypatch.setattr(LPRelaxation, "add_cuts", by_origin)
    cases = [testing.random_case(kind, seed) for kind in STRUCTURED for seed in range(8)]
    with testing.forced_cuts():
        for case in cases:
            bbbx.solve(case.problem, node_limit=20)
    assert len(effects) == 7 and min(effects.values()) >= 1, effects
    effects.clear()
    bbbx.solve(cases[0].problem)
    assert not effects


@pytest.mark.parametrize(
    "name", [*AGREEMENT["HARD"], *AGREEMENT["TINY"], *AGREEMENT["LONG"], "stale"]
)
def test_a_sweep_has_no_false_claim(name):
    seeds = [*range(8), *SHARP.get(name, [])]
    verdicts = [AGREEMENT["judge"](name, seed, {}) for seed in seeds]
    assert [verdict for verdict in verdicts if verdict.outcome in ("false", "crash")] == []
    assert name == "unbounded" or sum(verdict.outcome == "proved" for verdict in verdicts) >= 6


@pytest.mark.parametrize(
    "strategy",
    [
        testing.scaled_problems,
        testing.structured_problems,
        testing.jump_problems,
        testing.infinite_problems,
    ],
)
def test_a_strategy_finds_no_false_claim(strategy):
    @settings(max_examples=8)
    @given(strategy())
    def check(case):
        with testing.forced_cuts():
            testing.check_result(case, bbbx.solve(case.problem, node_limit=500), proved=False)

    check()


@pytest.mark.parametrize("seed", [0, 3])
def test_cuts_keep_the_optimum_of_a_badly_scaled_lot_sizing(seed):
    case = testing.random_case("scaled-lot-sizing", seed)
    with testing.forced_cuts():
        testing.check_result(case, bbbx.solve(case.problem, node_limit=2000), proved=False)
