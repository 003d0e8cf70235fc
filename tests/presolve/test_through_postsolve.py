"""A user sees nothing of a presolver that reorders the variables, or removes some."""

import contextlib
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from long_searches import Inline, assert_best, lattice
from presolvers import drop_fixed, permute, presolving_with

import bbbx
from bbbx.parallel import _coordinator
from bbbx.testing import check_result, forced_cuts, forced_tangents, random_case

WAYS = {
    "permuted first": (permute, False),
    "permuted last": (permute, True),
    "shrunk first": (drop_fixed, False),
    "shrunk last": (drop_fixed, True),
}
# No two ranges overlap, so a value says which variable it belongs to. Variable 1 is fixed.
LOWER = 10.0 * np.arange(1, 7)
UPPER = LOWER + np.array([4, 0, 4, 4, 4, 4])
TARGET = LOWER + np.array([1.5, 0, 2.4, 0.3, 3.2, -1])
NAMES = tuple(f"x[{j}]" for j in range(6))
PRICES = jnp.array([3.0, 0.5, 2.0, -1.0, 1.0])


@pytest.fixture(params=WAYS)
def switched_on(request):
    presolver, last = WAYS[request.param]
    with presolving_with(presolver, last=last):
        yield


def bowl(x):
    return ((x - TARGET) ** 2).sum() + 0.3 * (x[0] - x[2] + 20) ** 2


def with_logic(x):
    either = jnp.minimum(jnp.abs(x[2] - 30.2), jnp.abs(x[2] - 33.9))
    return bowl(x) + PRICES[x[0].astype(int) - 10] + 2 * either + jnp.abs(x[3] - x[4] + 11)


def wavy(x):
    return bowl(x) + 3 * jnp.sin(2 * x[0]) * jnp.cos(x[3] - x[1])


def saddle(x):
    """Its four parts are least at −6, −1, 50 and −64."""
    return (x[0] - 12) * (x[2] - 31) + jnp.sin(3 * x[3]) + x[4] * x[1] / 20 - x[5]


def budget(x):
    return x.sum() - LOWER.sum() - 6


def whole_problem(objective):
    return bbbx.Problem(objective, bbbx.Integer(LOWER, UPPER), inequalities=budget)


def assert_as_enumerated(result, objective):
    points = np.array(list(itertools.product(*map(np.arange, LOWER, UPPER + 1))))
    points = points[points.sum(1) <= LOWER.sum() + 6]
    with jax.enable_x64():
        values = np.asarray(jax.vmap(objective)(points))
    assert (result.status, result.fun) == ("optimal", pytest.approx(min(values), rel=1e-5))
    assert result.x.tolist() == points[np.argmin(values)].tolist()
    assert result.names == NAMES


@pytest.mark.parametrize("objective", [bowl, with_logic, wavy])
def test_the_optimum_is_that_of_enumeration(switched_on, objective):
    assert_as_enumerated(bbbx.solve(whole_problem(objective), x0=LOWER), objective)


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize(
    "kind", ["mixed", "nonconvex", "boolean", "disjunction", "bilinear", "jumps", "unbounded"]
)
def test_random_problems_have_their_known_optima(kind, last):
    contexts = contextlib.nullcontext, forced_cuts, forced_tangents
    for seed, forced in enumerate(contexts):
        case = random_case(kind, seed)
        with presolving_with(permute, last=last), forced():
            result = bbbx.solve(case.problem, prove=True)
        check_result(case, result, proved=kind != "jumps")


def test_the_local_search_works_in_the_users_variables(switched_on):
    """The function runs through XLA and has no slope, which leaves it to the local search."""

    def stairs(x):
        distance = jnp.abs(x - LOWER - np.array([700, 0, 30, 999, 5, 400])).sum()
        return jax.lax.while_loop(lambda n: n * n < distance, lambda n: n + 1, 0) + jnp.floor(
            distance
        )

    problem = bbbx.Problem(stairs, bbbx.Integer(LOWER, LOWER + 250 * (UPPER - LOWER)))
    result = bbbx.solve(problem, prove=False)
    assert (result.fun, result.local_optimum) == (0, True)


def test_a_message_names_the_variable_that_lacks_a_bound(switched_on):
    problem = bbbx.Problem(
        lambda x: jnp.sin(x[2]) * x[0] + x[1] * jnp.cos(x[2] * x[3]),
        bbbx.Real([1, 1, 0, 1], [2, 1, np.inf, 2]),
    )
    assert "finite bounds on x[2]." in bbbx.solve(problem, node_limit=3).message


def read_back(model, folder):
    model.write(str(folder / "m.nl"), io_options={"symbolic_solver_labels": True})
    return bbbx.read_nl(folder / "m.nl")


def test_a_special_ordered_set_keeps_its_members(switched_on, tmp_path):
    pyo, worth = pytest.importorskip("pyomo.environ"), [1.0, 5.0, 2.0, 3.0, 3.5]
    m = pyo.ConcreteModel()
    m.one, m.share = pyo.Var(bounds=(1, 1)), pyo.Var(range(5), bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.one**2 - sum(w * m.share[j] for j, w in enumerate(worth)))
    m.neighbours = pyo.SOSConstraint(var=m.share, sos=2)
    result = bbbx.solve(read_back(m, tmp_path))
    assert (result.status, result.fun, result.convex) == ("optimal", pytest.approx(1 - 7), False)
    assert result.x == pytest.approx([1, 0, 1, 1, 0, 0], abs=1e-6)


def test_the_multipliers_are_those_of_algebra(switched_on):
    problem = bbbx.Problem(
        lambda x: (x[0] - 3) ** 2 + x[1] * x[2] ** 2 + 5 * jnp.abs(x[3] - 1),
        bbbx.Real([-9, 2, -9, -9], [9, 2, 9, 9]),
        inequalities=lambda x: jnp.array([x[2] - 7, x[0] - x[3]]),
        equalities=lambda x: x[2] - 1.5,
    )
    result = bbbx.solve(problem)
    assert result.x == pytest.approx([1, 2, 1.5, 1], abs=1e-5)
    assert result.multipliers.inequalities == pytest.approx([0, 4], abs=1e-4)
    assert result.multipliers.equalities == pytest.approx(-6, abs=1e-4)


def test_the_shift_is_given_for_the_users_variables(switched_on):
    problem = bbbx.Problem(
        lambda z: z[1] + z[0] ** 2 + 4 * z[2] * z[3] - z[2] - 2 * z[3],
        bbbx.Integer([0, 1, 0, 0], [3, 1, 1, 1]),
    )
    result = bbbx.solve(problem)
    assert result.fun == -1
    assert result.shifts["objective"] == pytest.approx([0, 0, 4, 4], rel=0.02)


def assert_in_users_places(node):
    assert node.names[:6] == NAMES
    assert node.own.tolist() == [j < 6 for j in range(len(node.x))]
    assert len(node.names) == len(node.lower) == len(node.upper) == len(node.x)
    assert (node.lower[:6] >= LOWER).all() and (node.upper[:6] <= UPPER).all()
    assert (node.lower - 1e-6 <= node.x).all() and (node.x <= node.upper + 1e-6).all()


@pytest.mark.parametrize("objective", [bowl, with_logic])
def test_a_criterion_and_a_ranker_see_the_users_indices(switched_on, objective):
    chosen, ranked = [], []

    def criterion(node):
        assert_in_users_places(node)
        assert node.candidates.tolist() == sorted(node.candidates)
        assert (np.abs(node.fraction[node.candidates] - 0.5) < 0.5).all()
        assert len(node.reduced_gradient) == len(node.up_cost) == len(node.x)
        j = int(node.candidates[0])
        before = node.up_count[j]
        assert node.probe(j, up=True) >= node.value - 1e-6
        assert node.up_count[j] >= before
        chosen.append(j)
        return bbbx.Branch(j, True)

    def ranker(node, fivs):
        assert_in_users_places(node)
        assert np.minimum(node.x - node.lower, node.upper - node.x)[fivs] == pytest.approx(0)
        ranked.append(fivs.tolist())
        return fivs[:1]

    plugins = {"criterion": criterion, "ranker": ranker}
    result = bbbx.solve(whole_problem(objective), classic=True, record=True, **plugins)
    assert_as_enumerated(result, objective)
    assert 5 in ranked[0]  # its target is below its range
    assert [j for j, _ in result.trace[1].fixed] == [ranked[0][0], chosen[0]]
    for visit in result.trace:
        assert visit.x is None or (np.abs(visit.x - visit.x.clip(LOWER, UPPER)) < 1e-6).all()
        assert all(LOWER[j] <= value <= UPPER[j] for j, value in visit.fixed if j < 6)


def test_a_splitter_sees_the_users_indices(switched_on):
    chosen = []

    def splitter(node):
        assert_in_users_places(node)
        assert node.integer[:6].tolist() == [False] * 6
        j = int(node.candidates[0])
        assert node.violation[j] == node.violation.max()
        assert node.probe(j, node.point[j], up=False) >= node.value - 1e-6
        chosen.append((j, node.point[j]))
        return bbbx.Split(j, node.point[j], False)

    result = bbbx.solve(
        bbbx.Problem(saddle, bbbx.Real(LOWER, UPPER)), splitter=splitter, record=True
    )
    assert (result.status, result.fun) == ("optimal", pytest.approx(-6 - 1 + 50 - 64))
    ranges = [visit.ranges[0] for visit in result.trace.later[-1] if visit.ranges]
    assert ranges[0][::2] == chosen[0]


def test_a_wrong_choice_is_reported_by_the_users_index(switched_on):
    with pytest.raises(bbbx.PluginError, match=r"variable 1, .* candidates are \[0, 2, 4\]"):
        bbbx.solve(whole_problem(bowl), classic=True, criterion=lambda node: (1, True))


def test_priorities_stay_with_their_variables(switched_on, tmp_path):
    pyo, offers = pytest.importorskip("pyomo.environ"), []
    m = pyo.ConcreteModel()
    m.k = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 1000))
    m.cost = pyo.Objective(expr=sum((m.k[j] - j - 0.4) ** 2 for j in range(4)))
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for j, priority in ((0, 2), (2, 3), (3, 1)):
        m.priority[m.k[j]] = priority

    def criterion(node):
        offers.append([node.names[j] for j in node.candidates])
        return bbbx.Branch(node.candidates[0], False)

    bbbx.solve(read_back(m, tmp_path), classic=True, criterion=criterion)
    assert offers[:4] == [["k[2]"], ["k[0]"], ["k[3]"], ["k[1]"]]


def in_pieces(problem, file, turns=(contextlib.nullcontext,), **options):
    """The last result, and the longest path that a checkpoint on the way has held."""
    depth = 0
    for turn in itertools.islice(itertools.cycle(turns), 200):
        with turn():
            result = bbbx.solve(problem, checkpoint=file, **options)
        if result.stopped_by == "finished":
            return result, depth
        tree = json.loads(file.read_text())["data"]["search"]["sweep"]
        depth = max([depth, *map(len, tree["paths"] if tree else [])])
    pytest.fail("the search does not end")


@pytest.mark.parametrize("objective", [bowl, with_logic])
def test_a_checkpoint_resumes(switched_on, objective, tmp_path):
    problem = whole_problem(objective)
    result, depth = in_pieces(problem, tmp_path / "saved", node_limit=10, keep=2, classic=True)
    assert depth > 1
    assert_as_enumerated(result, objective)


def test_a_checkpoint_of_the_global_search_resumes(switched_on, tmp_path):
    def camel(x):
        a, b = x[0] - 12, x[2] - 32
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2 + x[1] - 20

    problem = bbbx.Problem(camel, bbbx.Real(LOWER[:3], UPPER[:3]))
    result, depth = in_pieces(problem, tmp_path / "saved", node_limit=15)
    assert depth > 1
    assert (result.status, result.fun) == ("optimal", pytest.approx(-1.0316285, rel=1e-5))


def test_a_checkpoint_does_not_depend_on_the_order(tmp_path):
    """Every other piece is searched in another order. A level of a wrong variable loses points."""
    turns = contextlib.nullcontext, lambda: presolving_with(permute, last=True)
    result, depth = in_pieces(lattice(), tmp_path / "saved", turns, node_limit=150, keep=20)
    assert depth > 1
    assert_best(result, keep=20)


def test_workers_bring_back_the_users_points(monkeypatch):
    monkeypatch.setattr(_coordinator, "_ALONE_SECONDS", 0.0)
    with presolving_with(permute, last=True):
        assert_best(bbbx.solve(lattice(), keep=20, executor=(executor := Inline())), keep=20)
    assert executor.tasks > 0
