"""`diagnose` claims what it has proved, and says what it has not."""

import itertools
import json

import jax.numpy as jnp
import numpy as np
import pytest
from nl_files import PLANT

import bbbx
from bbbx.cli._main import main


def plant():
    return bbbx.Problem(
        lambda v, demand: v["output"] ** 2,
        {"lines": bbbx.Integer(0, 5), "output": bbbx.Real(0)},
        inequalities=lambda v, demand: {
            "budget": v["lines"] - 2.5,
            "capacity": v["output"] - 2 * v["lines"],
            "demand": demand - v["output"],
            "noise": v["output"] ** 2 - 100,
        },
        args=(5.0,),
        constraint_names=["budget", "capacity", "demand", "noise"],
    )


def test_a_conflict_that_only_integrality_makes():
    found = bbbx.diagnose(plant())
    assert (found.status, found.conflict) == ("infeasible", ("budget", "capacity", "demand"))
    assert not found.unproved and found.least
    # Three lines miss the budget by 0.5. Two would miss the demand by 1.
    assert found.x["lines"] == 3 and found.violations == pytest.approx({"budget": 0.5})
    assert "none can be left out" in str(found) and "noise" not in str(found)


def test_args_replace_the_problems_own():
    problem = plant()
    found = bbbx.diagnose(problem, args=(3.0,))
    assert (found.status, found.conflict, found.violations) == ("feasible", (), {})
    assert found.x["lines"] == 2 and 3 - 1e-6 <= found.x["output"] <= 4 + 1e-6
    assert problem.args == (5.0,) and problem.x0 is None


@pytest.mark.parametrize("seed", range(4))
def test_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.integers(-3, 4, (9, 3)), rng.integers(-3, 4, 9)
    C, d = rng.integers(-2, 3, (2, 3)), rng.integers(-1, 2, 2)

    def below(x):
        return A @ x - b, 3 - x[0] * x[1]

    problem = bbbx.Problem(
        jnp.sum,
        bbbx.Integer(-2, 2, shape=3),
        inequalities=below,
        equalities=lambda x: C @ x - d,
        constraint_names=list(map(str, range(12))),
    )

    def missed(x):
        return np.hstack([np.maximum(np.hstack(below(x)), 0), np.abs(C @ x - d)])

    table = np.array([missed(np.array(x)) for x in itertools.product(range(-2, 3), repeat=3)])
    found = bbbx.diagnose(problem)
    members = list(map(int, found.conflict))
    assert found.status == "infeasible" and not found.unproved and found.least
    assert table[:, members].any(axis=1).all()
    for member in members:
        assert not table[:, [m for m in members if m != member]].any(axis=1).all()
    assert missed(found.x).sum() == table.sum(axis=1).min() == sum(found.violations.values())


def test_a_constraint_that_is_left_out_takes_its_domain_with_it():
    problem = bbbx.Problem(
        lambda x: x,
        bbbx.Real(-5, 5),
        inequalities=lambda x: jnp.array([jnp.log(x) - 9, x + 1, x - 4]),
    )
    assert bbbx.diagnose(problem).conflict == ("inequalities[0]", "inequalities[1]")


def test_an_objective_that_is_undefined_is_no_conflict():
    found = bbbx.diagnose(bbbx.Problem(jnp.log, bbbx.Real(-5, 5), inequalities=lambda x: x + 1))
    assert (found.status, found.conflict) == ("infeasible", ())
    assert "objective is undefined" in found.message and found.x <= -1 + 1e-6


def test_bounds_that_hold_no_whole_number():
    variables = {"k": bbbx.Integer(0.2, 0.8), "y": bbbx.Real(0, 1)}
    found = bbbx.diagnose(bbbx.Problem(lambda v: v["y"], variables, inequalities=lambda v: v["y"]))
    assert (found.status, found.conflict, found.x) == ("infeasible", (), None)
    assert "bounds of k." in found.message


def test_a_failed_local_search_proves_nothing():
    """`wave` holds in a few narrow wells, all of them past `cap`."""

    def limits(x):
        return {"cap": x - 1, "wave": 2.9 - jnp.sin(x / 2) - jnp.sin(7 * x) - jnp.sin(17.3 * x)}

    problem = bbbx.Problem(lambda x: x, bbbx.Real(0, 300), inequalities=limits)
    both = ("inequalities['cap']", "inequalities['wave']")
    proved = bbbx.diagnose(problem)
    assert (proved.conflict, proved.unproved) == (both, ())
    local = bbbx.diagnose(problem, prove=False, classic=True)
    assert (local.conflict, local.unproved) == (both, both[:1])
    assert "not proved necessary" in str(local) and "none can be left out" not in str(local)


def test_limits_leave_it_unknown():
    rng = np.random.default_rng(0)
    A = rng.integers(0, 100, (3, 22))
    split = bbbx.Problem(jnp.sum, bbbx.Boolean(22), equalities=lambda x: A @ x - A.sum(axis=1) // 2)
    for limit, word in (({"node_limit": 5}, "node limit"), ({"time_limit": 0}, "time limit")):
        found = bbbx.diagnose(split, **limit)
        assert (found.status, found.conflict, found.least) == ("unknown", (), False)
        assert word in found.message


def test_ctrl_c_returns_what_is_proved(monkeypatch):
    def interrupt(self):
        raise KeyboardInterrupt

    monkeypatch.setattr("bbbx.api._conflict.Conflict.shrink", interrupt)
    found = bbbx.diagnose(plant())
    assert found.status == "infeasible" and {"budget", "capacity", "demand"} <= set(found.conflict)
    assert found.unproved and "interrupted" in found.message


@pytest.mark.parametrize("option", [{"time_limt": 1}, {"keep": 2}, {"time_limit": -1}])
def test_bad_options(option):
    with pytest.raises(bbbx.InputError, match=next(iter(option))):
        bbbx.diagnose(plant(), **option)


def test_the_command(tmp_path, capsys):
    path = tmp_path / "plant.nl"
    path.write_text(PLANT)
    assert main(["diagnose", str(path), "--time-limit", "60"]) == 0
    assert "The problem is feasible" in capsys.readouterr().out
    path.write_text(PLANT.replace("0 1.0 4.5", "0 3 2"))
    assert main(["diagnose", str(path), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["status"] == "infeasible" and len(found["x"]) == len(found["names"])
    assert len(found["conflict"]) == 2 and not found["unproved"]
