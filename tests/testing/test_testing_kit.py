import dataclasses
import math
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import find, settings

import bbbx
from bbbx import testing
from bbbx.testing import CheckError
from bbbx_slsqp import SLSQP

KINDS = ["convex", "nonconvex", "boolean", "mixed", "infeasible"]


def test_the_oracle_finds_published_optima():
    best = testing.enumerate_optimum(testing.paper_example().problem)
    assert (best.fun, best.x.tolist()) == (829, [1, 1, 1])
    mixed = bbbx.Problem(
        lambda v, a: -(2 * v["k"] - a * jnp.log(v["k"]) + v["t"] - jnp.sqrt(v["t"])),
        {"k": bbbx.Integer(-0.5, 9), "t": bbbx.Real(0, 4)},
        args=(7.0,),
        maximize=True,
    )
    best = testing.enumerate_optimum(mixed)
    assert best.fun == pytest.approx(1.9540605)
    assert best.x == {"k": 4, "t": pytest.approx(0.25, abs=1e-5)}


def test_the_oracle_refuses_what_it_cannot_enumerate():
    with pytest.raises(bbbx.InputError, match="Narrow the bounds"):
        testing.enumerate_optimum(bbbx.Problem(lambda k: k**2, bbbx.Integer(0)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_families_agree_with_the_oracle(kind):
    for seed in range(2):
        case = testing.random_case(kind, seed, max_variables=2)
        best = testing.enumerate_optimum(case.problem)
        assert (best and best.fun) == pytest.approx(case.optimum, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_infeasible_family_is_infeasible(kind):
    outcomes = {testing.random_case(kind, seed).optimum is None for seed in range(100)}
    assert outcomes == {kind == "infeasible"}


def test_a_strategy_shrinks_to_a_readable_problem():
    case = find(testing.convex_problems(), lambda c: c.optimum < -3, settings=settings.default)
    assert case.problem.variables.size == 1
    assert case.problem.inequalities is None
    assert len(repr(case)) < 70


def test_without_hypothesis_only_the_strategies_ask_for_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "hypothesis", None)
    assert testing.random_case("boolean", 0).optimum is not None
    with pytest.raises(bbbx.MissingExtraError, match=r"\[testing\]"):
        testing.problems()


@pytest.mark.parametrize(
    ("lie", "message"),
    [
        ({"x": np.array([4.0, 5, 6]), "fun": 934.0}, "called optimal"),
        ({"x": np.array([4.0, 5, 6])}, "the objective at"),
        ({"x": np.array([2.6, 3.15, 3.8325])}, "not integral"),
        ({"x": np.array([7.0, 1, 1])}, "outside the bounds"),
        ({"bound": 830.0}, "the bound is"),
        ({"x": None, "fun": None, "status": bbbx.Status.INFEASIBLE}, "status is infeasible"),
        ({"status": bbbx.Status.FEASIBLE, "bound": -math.inf}, "status is feasible"),
    ],
)
def test_a_false_result_is_caught(lie, message):
    case, finished = testing.paper_example(), bbbx.StoppedBy.FINISHED
    true = bbbx.Result(np.ones(3), 829.0, 829.0, bbbx.Status.OPTIMAL, finished, "", bbbx.Stats())
    testing.check_result(case, true)
    with pytest.raises(CheckError, match=message):
        testing.check_result(case, dataclasses.replace(true, **lie))


@pytest.mark.parametrize("name", ["grg", "slsqp", "ipopt"])
def test_each_backend_passes(name):
    if name == "ipopt":
        pytest.importorskip("ipyopt")
    testing.check_backend(name)


@dataclasses.dataclass
class Faulty:
    spoil: object

    def prepare(self, model):
        solve = SLSQP().prepare(model)
        return lambda request: self.spoil(request, solve(request)) or solve(request)


def wrong_sign(request, answer):
    if answer.multipliers is not None:
        return dataclasses.replace(answer, multipliers=-answer.multipliers)
    return None


def false_infeasible(request, answer):
    if request.warm is not None:
        return dataclasses.replace(answer, outcome=bbbx.Outcome.INFEASIBLE)
    return None


def early_cutoff(request, answer):
    if request.cutoff < math.inf:
        return dataclasses.replace(answer, outcome=bbbx.Outcome.CUT_OFF)
    return None


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (wrong_sign, "multiplier's sign"),
        (false_infeasible, "infeasible without a proof"),
        (early_cutoff, "says cut_off"),
        (lambda request, answer: dataclasses.replace(answer, x=answer.x * 0.999), "says solved"),
        (lambda request, answer: dataclasses.replace(answer, multipliers=None), "multipliers"),
        (lambda request, answer: bbbx.Answer(bbbx.Outcome.FAILED), "failed, not solved"),
        (lambda request, answer: request.start.fill(1.0), "changed the request"),
        (lambda request, answer: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_faulty_backend_is_caught(spoil, message):
    with pytest.raises(CheckError, match=f"'Faulty'.*{message}"):
        testing.check_backend(Faulty(spoil))


def integral_variable(node):
    return bbbx.Branch(int(np.argmin(np.minimum(node.fraction, 1 - node.fraction))), True)


@pytest.mark.parametrize(
    ("check", "plugin"),
    [
        (testing.check_criterion, integral_variable),
        (testing.check_criterion, lambda node: node.candidates[0]),
        (testing.check_criterion, lambda node: bbbx.Branch(node.candidates[1], True)),
        (testing.check_ranker, lambda node, fivs: [*fivs, *fivs]),
        (testing.check_ranker, lambda node, fivs: range(len(fivs))),
    ],
)
def test_a_faulty_criterion_or_ranker_is_caught(check, plugin):
    with pytest.raises(CheckError, match=plugin.__name__):
        check(plugin)


def test_a_sound_criterion_and_ranker_pass():
    calls = {"criterion": 0, "ranker": 0}

    def last(node):
        calls["criterion"] += 1
        return bbbx.Branch(node.candidates[-1], False)

    def backwards(node, fivs):
        calls["ranker"] += 1
        return fivs[::-1]

    testing.check_criterion(last)
    testing.check_ranker(backwards)
    assert min(calls.values()) >= 10
