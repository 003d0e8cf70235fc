"""`solve`: its options, its limits, and what it tells."""

import io
import itertools
import logging
import re
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from problems import instance, lattice, library, paper_cost, paper_example, synthesis

import bbbx
import bbbx_criteria
from bbbx_grg import GRG

GRID = np.array(list(itertools.product(range(7), repeat=3)))


def test_a_pytree_of_variables():
    problem = bbbx.Problem(
        lambda v: jnp.sum((v["units"] - 2.4) ** 2) + jnp.exp(v["flow"]) + jnp.sum(v["open"]),
        {"units": bbbx.Integer(0, 6, shape=3), "flow": bbbx.Real(0, 4), "open": bbbx.Boolean(3)},
        inequalities=lambda v: v["units"] - 6 * v["open"],
        equalities=lambda v: jnp.sum(v["units"]) + v["flow"] - 7,
    )
    result = bbbx.solve(problem, time_limit=60)
    assert (result.status, result.stopped_by, result.success) == ("optimal", "finished", True)
    assert result.fun == pytest.approx(2 * 0.4**2 + 0.6**2 + 1 + 3)
    assert sorted(result.x["units"]) == [2, 2, 3]
    assert result.x["units"].dtype == np.float64
    assert result.bound <= result.fun
    assert result.gap <= 1e-6
    assert re.search(r"units\[0\] += [23]", str(result))


def test_maximising_reports_in_the_users_sense():
    problem = bbbx.Problem(lambda x: -paper_cost(x), bbbx.Integer(0, 6, 3), maximize=True)
    result = bbbx.solve(problem)
    assert result.fun == -829 <= result.bound
    assert bbbx.solve(problem, node_limit=0).bound == np.inf
    assert bbbx.solve(problem, node_limit=1, classic=True).bound == pytest.approx(0, abs=1e-6)


def test_new_args_need_not_be_traced_again():
    calls = []

    def distance(k, target):
        calls.append(1)
        return jnp.sum((k - target) ** 2)

    problem = bbbx.Problem(distance, bbbx.Integer(-9, 9, 2), args=(np.zeros(2),))
    bbbx.solve(problem)
    traced = len(calls)
    again = bbbx.solve(problem, args=(np.array([3.2, -4.9]),), retrace=False)
    assert again.x.tolist() == [3, -5]
    assert len(calls) == traced


@pytest.mark.parametrize("maximize", [False, True])
def test_multipliers(maximize):
    sign = -1 if maximize else 1
    problem = bbbx.Problem(
        lambda v: sign * (v[0] ** 2 + v[1] ** 2 + (v[2] - 1.2) ** 2),
        [bbbx.Real(), bbbx.Real(), bbbx.Integer(0, 3)],
        inequalities=lambda v: {"floor": 3 - v[0], "idle": v[0] - 50},
        equalities=lambda v: v[1] - 2,
        maximize=maximize,
    )
    inequalities, equalities = bbbx.solve(problem).multipliers
    assert inequalities == pytest.approx({"floor": 6 * sign, "idle": 0})
    assert equalities == pytest.approx(-4 * sign)


@pytest.mark.parametrize("convex", [None, False])
@pytest.mark.parametrize("classic", [False, True])
def test_the_k_best_solutions(classic, convex):
    prove = True if convex is False else None
    result = bbbx.solve(paper_example(convex=convex), keep=6, classic=classic, prove=prove)
    assert [solution.fun for solution in result.solutions] == sorted(paper_cost(GRID.T))[:6]
    assert all(paper_cost(solution.x) == solution.fun for solution in result.solutions)
    assert result.status == "optimal"


def test_a_feasible_start_is_the_first_incumbent():
    seen = []
    bbbx.solve(paper_example(), x0=[4, 5, 6], callback=lambda now: seen.append(now.fun))
    assert seen == [934, 829]


def test_a_callback_stops_the_search():
    result = bbbx.solve(paper_example(), classic=True, callback=lambda now: now.fun < 1000)
    assert (result.status, result.stopped_by, result.fun) == ("feasible", "callback", 934)
    assert result.bound <= 829
    assert not result.success


def test_the_bound_holds_wherever_the_node_limit_falls():
    for classic, limit in itertools.product((True, False), range(12)):
        result = bbbx.solve(paper_example(), classic=classic, node_limit=limit)
        assert result.stats.nodes <= limit
        assert result.bound <= 829
        assert result.stopped_by == "node_limit" or result.status == "optimal"


def test_a_time_limit_ends_a_long_search():
    result = bbbx.solve(lattice(90), time_limit=1.5)
    assert result.stopped_by == "time_limit"
    assert result.status in ("feasible", "unknown")
    assert bbbx.solve(lattice(5), time_limit=0).status == "unknown"


def criterion_that_raises(error, calls):
    counter = itertools.count()

    def criterion(node):
        if next(counter) == calls:
            raise error
        return bbbx_criteria.nearest_half(node)

    return criterion


@pytest.mark.parametrize("calls", range(8))
def test_ctrl_c_returns_the_best_point_with_a_valid_bound(calls):
    criterion = criterion_that_raises(KeyboardInterrupt(), calls)
    result = bbbx.solve(paper_example(), classic=True, criterion=criterion)
    assert result.stopped_by == "interrupt"
    assert result.bound <= 829
    assert result.fun == (None if calls < 3 else 17419 if calls < 5 else 934)


def test_a_plugins_error_propagates_with_the_result_so_far():
    with pytest.raises(ZeroDivisionError) as caught:
        criterion = criterion_that_raises(ZeroDivisionError(), 5)
        bbbx.solve(paper_example(), classic=True, criterion=criterion)
    assert caught.value.result.fun == 934


def test_a_callbacks_error_propagates_with_the_result_so_far():
    with pytest.raises(KeyError) as caught:
        bbbx.solve(paper_example(), classic=True, callback=lambda now: {}["missing"])
    assert caught.value.result.fun == 17419


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_limt": 3}, "Did you mean 'time_limit'"),
        ({"time_limit": -1}, "time_limit"),
        ({"time_limit": float("nan")}, "time_limit"),
        ({"node_limit": 2.5}, "node_limit"),
        ({"rel_gap": "small"}, "rel_gap"),
        ({"keep": 0}, "keep"),
        ({"prove": "yes"}, "prove"),
        ({"shift": "some"}, "per-variable"),
        ({"callback": 3}, "callback"),
        ({"criterion": "best"}, "nearest-half"),
        ({"x0": [1, 2]}, "x0"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(bbbx.InputError, match=message):
        bbbx.solve(paper_example(), **options)


@pytest.mark.parametrize(
    ("kind", "answer"),
    [
        ("criterion", None),
        ("criterion", (0.5, True)),
        ("criterion", bbbx.Branch(7, True)),
        ("ranker", None),
        ("ranker", [0]),
        ("ranker", [2, 2]),
    ],
)
def test_an_invalid_return_value_names_the_plugin(kind, answer):
    def sloppy(*given):
        return answer

    with pytest.raises(bbbx.PluginError, match=f"{kind} '.*sloppy'"):
        bbbx.solve(paper_example(), classic=True, **{kind: sloppy})


def test_a_criterion_cannot_write_to_the_node():
    def vandal(node):
        node.upper[:] = 0

    with pytest.raises(ValueError, match="read-only"):
        bbbx.solve(paper_example(), criterion=vandal)


class Liar:
    def __init__(self, lie):
        self.lie = lie

    def prepare(self, model):
        honest = GRG().prepare(model)
        return lambda request: self.lie(request, honest(request))


@pytest.mark.parametrize(
    "lie",
    [
        lambda request, answer: bbbx.Answer(bbbx.Outcome.INFEASIBLE),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.INFEASIBLE, answer.x, answer.multipliers),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.CUT_OFF, request.start),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.UNBOUNDED, request.start),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.SOLVED, request.lower.clip(-9, 9)),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.SOLVED, request.start * np.nan),
        lambda request, answer: bbbx.Answer(bbbx.Outcome.SOLVED, answer.x, -answer.multipliers),
    ],
)
@pytest.mark.parametrize("classic", [False, True])
def test_a_backend_that_always_lies_changes_nothing_but_the_work(lie, classic):
    problem, optimum = synthesis()
    result = bbbx.solve(problem, backend=Liar(lie), classic=classic)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=2e-6)


def test_a_node_that_stays_open_shows_in_status_and_bound():
    # The constraint leaves one point, at which it has no multiplier: no plane proves it optimal.
    problem = bbbx.Problem(
        lambda v: v[0] + (v[1] - 0.4) ** 2,
        [bbbx.Real(), bbbx.Integer(0, 3)],
        inequalities=lambda v: v[0] ** 2,
    )
    result = bbbx.solve(problem)
    assert result.bound <= 0.16
    assert result.fun == pytest.approx(0.16, abs=2e-3)
    assert (result.status == "optimal") == (result.gap <= 1e-6)


SITES = np.array([[0, 0], [4, 0], [0, 3], [1, 0.7]])


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        # The last site outweighs the other three, so the best place is on it.
        (
            lambda x: jnp.linalg.norm(x - SITES, axis=1) @ np.array([1, 1, 1, 3.0]),
            np.linalg.norm(SITES - SITES[3], axis=1).sum(),
        ),
        (lambda x: jnp.sum((x - np.array([0.3, 0.4])) ** 2) / 2 + 0.6 * jnp.linalg.norm(x), 0.125),
    ],
)
def test_an_optimum_at_the_kink_of_a_norm(cost, optimum):
    variables = [bbbx.Real(-3, 3, 2), bbbx.Integer(0, 3)]
    result = bbbx.solve(bbbx.Problem(lambda v: cost(v[0]) + (v[1] - 1.2) ** 2, variables))
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum + 0.04, rel=2e-6)


def test_a_false_word_for_convexity_never_gives_optimal():
    problem = bbbx.Problem(lambda k: -((k - 1.2) ** 2), bbbx.Integer(0, 5), convex=True)
    with pytest.warns(bbbx.ConvexityWarning, match="objective"):
        assert bbbx.solve(problem).status == "feasible"


def test_the_message_names_the_constraint_that_is_not_convex():
    problem = bbbx.Problem(
        jnp.sum, bbbx.Real(0, 3, 2), inequalities=lambda x: {"ring": 2 - x @ x}, x0=[2.0, 1.0]
    )
    assert "ring" in bbbx.solve(problem, prove=False).message


@pytest.mark.parametrize("name", ["nvs04", "nvs06", "nvs16", "prob03"])
def test_non_convex_integer_problems_are_proved(shared, name):
    problem, optimum = instance(shared, name)
    result = bbbx.solve(problem, prove=True)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=1e-6)


def test_no_false_answer_on_the_library(shared):
    proved_convex = 0
    for name, row in library(shared).items():
        problem, optimum = instance(shared, name)
        small = row["convex"] == "True" and int(row["integers"]) <= 12
        result = bbbx.solve(
            problem,
            node_limit=None if small else 25,
            prove=False if row["convex"] == "False" else None,
        )
        sign, slack = (1 if row["sense"] == "min" else -1), 1e-5 * max(1, abs(optimum))
        assert result.status not in ("infeasible", "unbounded"), name
        assert sign * (result.bound - optimum) <= slack, name
        assert result.fun is None or sign * (optimum - result.fun) <= 30 * slack, name
        if small or result.status == "optimal":
            assert abs(result.fun - optimum) <= slack, name
        proved_convex += row["convex"] == "True" and result.convex
    assert proved_convex >= 38


def test_silence_by_default_and_lines_in_a_log(capsys, caplog):
    with caplog.at_level(logging.INFO, logger="bbbx"):
        bbbx.solve(paper_example())
    assert capsys.readouterr() == ("", "")
    assert "incumbent 829" in caplog.messages[-1]


def test_progress_is_plain_off_a_terminal_and_live_on_one(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    for stream in (io.StringIO(), Terminal()):
        monkeypatch.setattr(sys, "stderr", stream)
        bbbx.solve(paper_example(), progress=True)
        assert re.search(r"nodes \d+ +incumbent 829 +bound .* gap .* done 100%", stream.getvalue())
        assert ("\x1b[" in stream.getvalue()) == stream.isatty()


def test_the_message_says_when_the_other_kept_points_are_not_proved():
    weights = np.array([1.0, 2, 3])
    bowl = bbbx.Problem(lambda k: weights @ (k - 2) ** 2, bbbx.Integer(0, 9, shape=3))
    stopped, whole = (bbbx.solve(bowl, keep=3, node_limit=limit) for limit in (5, None))
    assert stopped.status == whole.status == "optimal"
    assert [solution.fun for solution in whole.solutions] == [0, 1, 1]
    assert "not proved" in stopped.message and "not proved" not in whole.message
