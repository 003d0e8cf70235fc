"""The planted families: their optima are right, and bbbx proves them. And `check_splitter`."""

import dataclasses
import hashlib
import math
import random
import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from places import ROOT

import bbbx
from bbbx import testing
from bbbx.testing import CheckError
from bbbx.testing._disguises import disguise
from bbbx.testing._draws import Draws
from bbbx.testing._kinds import GLOBAL_FAMILIES, PLAIN, SCALED, STRUCTURED
from bbbx.testing._shapes import CAPS, WELLS
from bbbx.testing._units import as_case, random_units

AGREEMENT = runpy.run_path(str(ROOT / "benchmarks" / "agreement.py"))
LINE = np.arange(-40_000, 40_001) / 1000


def draws(seed, most=4):
    return Draws(random.Random(seed).randint, most)


@pytest.mark.parametrize("name", WELLS)
def test_a_well_is_least_at_zero_only_and_has_another_local_minimum(name):
    y = WELLS[name][0](np, LINE)
    assert y[LINE == 0] == 0 and (y[LINE != 0] > 0).all()
    assert ((y[1:-1] < y[:-2]) & (y[1:-1] < y[2:]) & (abs(LINE[1:-1]) < 4)).sum() >= 2


@pytest.mark.parametrize("name", CAPS)
def test_a_cap_is_between_zero_and_the_square(name):
    y = CAPS[name][0](np, LINE)
    assert ((y >= 0) & (y <= LINE**2)).all()


@pytest.mark.parametrize("kind", GLOBAL_FAMILIES)
def test_no_feasible_sample_beats_the_planted_point(kind):
    chance, tried = np.random.default_rng(0), 0
    for seed in range(40):
        solved = GLOBAL_FAMILIES[kind](draws(seed))
        steps = chance.normal(size=(4000, solved.size)) * 10 ** chance.uniform(-3, 1, (4000, 1))
        x = np.clip(solved.point + steps, solved.lower, solved.upper)
        x = np.where(solved.integer, np.rint(x), x)
        for row in solved.inequalities:
            x = x[row(x) <= 0]
        if not solved.equalities:
            tried += len(x)
            assert (solved.objective(x) >= solved.least - 1e-11).all()
    assert tried > 20_000


@pytest.mark.parametrize("kind", GLOBAL_FAMILIES)
def test_the_planted_point_attains_the_optimum_in_any_units(kind):
    for seed in range(40):
        solved = GLOBAL_FAMILIES[kind](draw := draws(seed))
        disguise(draw, solved)
        units = random_units(draw, solved)
        case = as_case(solved, units, maximize=seed % 2 == 1)
        x, best = units.scales * (solved.point + units.offsets), case.optimum
        ending = bbbx.Status.OPTIMAL, bbbx.StoppedBy.FINISHED, "", bbbx.Stats()
        testing.check_result(case, bbbx.Result(x, best, best, *ending))


def test_a_seed_of_a_released_kind_keeps_its_case():
    kinds = [*PLAIN, *SCALED, *STRUCTURED]
    text = "".join(testing.random_case(k, seed).statement for k in kinds for seed in range(3))
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == "1be4d391bac75d0b"


@pytest.mark.parametrize("name", AGREEMENT["PLANTED"])
def test_a_sweep_has_no_false_claim(name):
    verdicts = [AGREEMENT["judge"](name, seed, {"node_limit": 500}) for seed in range(6)]
    assert [verdict for verdict in verdicts if verdict.outcome in ("false", "crash")] == []
    assert sum(verdict.outcome == "proved" for verdict in verdicts) >= 5


@pytest.mark.parametrize("scaled", [False, True])
def test_the_strategy_finds_no_false_claim(scaled):
    @settings(max_examples=3)
    @given(testing.planted_problems(2, scaled=scaled))
    def check(case):
        testing.check_result(case, bbbx.solve(case.problem, node_limit=200), proved=False)

    check()


@pytest.mark.parametrize("name", ["violation", "strong", "widest"])
def test_each_splitter_passes(name):
    testing.check_splitter(name)


def first(node, point=None):
    variable = node.candidates[0]
    return bbbx.Split(variable, node.point[variable] if point is None else point, True)


def own_variables_only(node):
    return first(node)._replace(variable=min(node.candidates[0], 1))


@pytest.mark.parametrize(
    ("splitter", "message"),
    [
        (lambda node: node.candidates[0], "must return bbbx.Split"),
        (lambda node: bbbx.Branch(node.candidates[0], True), "must return bbbx.Split"),
        (lambda node: first(node)._replace(variable=len(node.x)), "not among the candidates"),
        (own_variables_only, "not among the candidates|outside the range"),
        (lambda node: first(node, node.upper[node.candidates[0]] + 1), "outside the range"),
        (lambda node: first(node, math.nan), "outside the range"),
        (lambda node: node.lower.fill(0.0), "read-only"),
        (lambda node: node.probe(-1, 0.0, True), "only a candidate can be probed"),
        (lambda node: first(node) if node.level < 3 else 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_splitter_is_caught(splitter, message):
    with pytest.raises(CheckError, match=f"{splitter.__name__}.*({message})"):
        testing.check_splitter(splitter)


def test_cases_that_never_call_the_splitter_are_no_check():
    with pytest.raises(CheckError, match="never called"):
        testing.check_splitter(first, [testing.paper_example()])


def test_a_wrong_optimum_fails_the_check_of_a_splitter():
    case = testing.random_case("multimodal", 2, max_variables=2)
    with pytest.raises(CheckError, match=r"'first'.*the bound is"):
        testing.check_splitter(first, [dataclasses.replace(case, optimum=case.optimum - 1)])
