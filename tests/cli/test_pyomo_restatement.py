"""Ordered sets, complementarity and objectives come from Pyomo's model, which stays as it was."""

import io
import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

pyo = pytest.importorskip("pyomo.environ")

import pyomo.kernel as pmo  # noqa: E402
from pyomo.common.errors import ApplicationError  # noqa: E402
from pyomo.contrib.solver.common.factory import SolverFactory  # noqa: E402
from pyomo.mpec import Complementarity, ComplementarityList, complements  # noqa: E402

from bbbx.pyomo import BBBX  # noqa: E402


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def optimum(model, **keywords):
    """The proved optimum, or None if there is no point. The solve must change nothing."""
    before = printed(model)
    results = BBBX().solve(model, load_solutions=False, **keywords)
    assert printed(model) == before
    if results.solver.termination_condition == pyo.TerminationCondition.infeasible:
        return None
    assert pyo.check_optimal_termination(results)
    model.solutions.load_from(results)
    return pytest.approx(next(model.component_data_objects(pyo.Objective, True))(), abs=1e-5)


def gaining(gains):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(gains)), bounds=(0, 1))
    m.gain = pyo.Objective(expr=sum(g * m.x[j] for j, g in enumerate(gains) if g), sense=-1)
    return m


def is_allowed(point, members, level):
    places = np.flatnonzero(np.abs(np.array(point)[members]) > 1e-7)
    return not len(places) or places[-1] - places[0] < level


@pytest.mark.parametrize("seed", range(12))
def test_sets_that_overlap_with_members_that_are_fixed_or_in_no_row(seed):
    random = np.random.default_rng(seed)
    gains = [5, *random.choice([0, 0, 1, 2, 3, 4], 5).tolist()]
    m, sets, choices = gaining(gains), [], [(0, 1)] * 6
    for j in random.choice(6, seed % 3, replace=False).tolist():
        m.x[j].fix(at := int(random.integers(2)))
        choices[j] = (at,)
    for k in range(3):
        members, level = random.permutation(6)[:4].tolist(), int(random.integers(1, 3))
        weights = {j: at + 0.5 for at, j in enumerate(members)}
        each = pyo.SOSConstraint(var=m.x, index=sorted(members), weights=weights, sos=level)
        m.add_component(f"set{k}", each)
        sets.append((members, level))
    points = [p for p in itertools.product(*choices) if all(is_allowed(p, *s) for s in sets)]
    assert optimum(m) == max((np.dot(gains, point) for point in points), default=None)
    assert not points or all(is_allowed([x.value for x in m.x.values()], *s) for s in sets)


def test_indexed_sets_in_a_block_of_which_one_is_off():
    m = gaining([2, 3, 2, 1])
    m.part = pyo.Block()
    m.part.sets = pyo.SOSConstraint(range(3), rule=lambda _, k: [m.x[k], m.x[k + 1]], sos=1)
    m.part.sets[2].deactivate()
    assert optimum(m, symbolic_solver_labels=True, separate_process=True) == 5
    m.part.deactivate()
    assert optimum(m) == 8


def test_a_set_with_a_member_that_nothing_else_mentions():
    m = gaining([1, 2])
    m.between = pyo.Var(domain=pyo.Integers, bounds=(0, 4))
    m.set = pyo.SOSConstraint(rule=lambda m: [m.x[0], m.between, m.x[1]], sos=2)
    assert optimum(m) == 2
    m.between.setlb(1)
    m.x[0].fix(1)
    assert optimum(m) == 1 and m.between.value >= 1


def test_a_set_that_is_marked_by_suffixes():
    m = gaining([1, 0, 2])
    m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
    m.sosno[m.x] = -1
    m.ref.update(zip(m.x.values(), range(3), strict=True))
    assert optimum(m) == 2
    m.x[0].fix(1)
    assert optimum(m) == 1


def test_sets_of_a_kernel_model():
    m = pmo.block()
    m.x = pmo.variable_list(pmo.variable(lb=0, ub=1) for _ in range(4))
    m.sets = pmo.sos_list(pmo.sos1(m.x[k : k + 2]) for k in range(3))
    m.x[3].fix(0)
    m.gain = pmo.objective(2 * m.x[0] + 3 * m.x[1] + 2 * m.x[2], sense=pmo.maximize)
    before = [(each.name, each.active) for each in m.components(active=None)]
    assert pyo.check_optimal_termination(BBBX().solve(m)) and m.gain() == pytest.approx(4)
    assert [(each.name, each.active) for each in m.components(active=None)] == before


def test_a_curve_with_a_fixed_weight():
    """A third of the knot at 1 leaves the two segments beside it: x is 1/3 or 5/3."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 4)), pyo.Var()
    shape = {"pw_pts": [0, 1, 2, 3, 4], "f_rule": [0, 3, 1, 9, 0], "pw_constr_type": "EQ"}
    m.curve = pyo.Piecewise(m.y, m.x, **shape)
    m.gain = pyo.Objective(expr=m.y, sense=pyo.maximize)
    (weights,) = m.component_data_objects(pyo.SOSConstraint)
    weights.variables[1].fix(1 / 3)
    assert optimum(m) == 5 / 3


@pytest.mark.parametrize(
    ("level", "weights", "cause"),
    [(3, [1, 2, 3, 4], "odd is of type 3"), (2, [1, 2, 1, 3], r"x\[0\] and x\[2\] have the same")],
)
def test_a_refused_set_is_named_and_left_alone(level, weights, cause):
    m = gaining([1, 1, 1, 1])
    m.plain = pyo.SOSConstraint(var=m.x, sos=1)
    m.odd = pyo.SOSConstraint(var=m.x, weights=dict(enumerate(weights)), sos=level)
    before = printed(m)
    with pytest.raises(ApplicationError, match=cause):
        BBBX().solve(m)
    assert printed(m) == before


#: With a = 1 and b = 3, each form as (lower, upper, sign): e lies within these limits, and sign·g
#: may be positive only at the lower and negative only at the upper.
FORMS = [
    (lambda e, g, a, b: (e >= a, g >= 0), (1, None, 1)),
    (lambda e, g, a, b: (g <= 0, a <= e), (1, None, -1)),
    (lambda e, g, a, b: (e <= b, g >= 0), (None, 3, -1)),
    (lambda e, g, a, b: (g + e <= e, e <= b), (None, 3, 1)),
    (lambda e, g, a, b: (pyo.inequality(a, e, b), g), (1, 3, 1)),
    (lambda e, g, a, b: (g, pyo.inequality(a, e, 2 * b - 3)), (1, 3, 1)),
    (lambda e, g, a, b: (pyo.inequality(a, e, math.inf), g), (1, None, 1)),
    (lambda e, g, a, b: (e, g == 0), (None, None, 1)),
    (lambda e, g, a, b: (g + e == e, e), (None, None, 1)),
]


@pytest.mark.parametrize("is_mutable", [False, True])
@pytest.mark.parametrize(("form", "meaning"), FORMS)
def test_each_form_of_complementarity(form, meaning, is_mutable):
    lower, upper, sign = meaning
    for box, cost in [
        ((-4, 6), (1, -2)),
        ((-4, 6), (-1, 2)),
        ((2, 2.5), (-1, -3)),
        ((0, 9), (1, 1)),
    ]:
        m = pyo.ConcreteModel()
        m.e, m.g = pyo.Var(bounds=box), pyo.Var(bounds=(-5, 7))
        m.limit = pyo.Param([0, 1], initialize={0: 1, 1: 3}, mutable=is_mutable)
        m.pair = Complementarity(expr=complements(*form(m.e, m.g, m.limit[0], m.limit[1])))
        m.cost = pyo.Objective(expr=cost[0] * m.e + cost[1] * m.g)

        inside = max(box[0], lower or -9), min(box[1], upper or 9)
        corners = [(e, 0) for e in inside]
        for limit, direction in ((lower, sign), (upper, -sign)):
            if limit in inside:
                corners.append((limit, 7 if direction > 0 else -5))
        assert optimum(m) == min(np.dot(cost, corner) for corner in corners)


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_complementarity_problem_without_upper_bounds(seed):
    random = np.random.default_rng(seed)
    matrix, offset = random.integers(-2, 4, (4, 4)) + 0.5, random.integers(-4, 3, 4) + 0.5
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4))
    m.pairs = ComplementarityList()
    for x, row in zip(m.x.values(), matrix @ list(m.x.values()) + offset, strict=True):
        m.pairs.add(complements(x >= 0, row >= 0))
    m.cost = pyo.Objective(expr=sum(m.x.values()))
    values = []
    for is_tight in map(np.array, itertools.product([False, True], repeat=4)):
        bounds = [(0, None if tight else 0) for tight in is_tight]
        found = linprog(np.ones(4), -matrix, offset, matrix[is_tight], -offset[is_tight], bounds)
        values += [found.fun] if found.success else []
    assert optimum(m) == min(values, default=None)


def test_complementarity_follows_the_model_from_solve_to_solve():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(2), bounds=(0, 5)), pyo.Var()
    m.floor = pyo.Param(initialize=1, mutable=True)
    m.pairs = Complementarity(range(2), rule=lambda m, k: (m.x[k] ** 2 >= m.floor, m.y >= k))
    m.gain = pyo.Objective(expr=m.x[0] + 2 * m.x[1], sense=pyo.maximize)
    assert optimum(m) == 1 + 10  # y ≥ 1 holds the first at its floor
    m.floor = 4
    assert optimum(m) == 2 + 10
    m.y.fix(3)
    assert optimum(m) == 2 + 4
    m.pairs[1].deactivate()
    assert optimum(m) == 2 + 10


def test_what_a_condition_holds_inside_counts():
    m = gaining([1, 2])
    m.pair = Complementarity()
    m.pair.v = pyo.Var()
    m.pair.c = pyo.Constraint(expr=m.pair.v == m.x[0])
    m.pair.set_value(complements(m.pair.v >= 0, m.x[1] >= 0))
    assert optimum(m) == 2


def test_a_condition_with_three_bounds_is_named():
    m = gaining([1, 2])
    m.odd = Complementarity(expr=complements(pyo.inequality(0, m.x[0], 1), m.x[1] >= 0))
    before = printed(m)
    with pytest.raises(RuntimeError, match="odd must have exactly two finite bounds"):
        BBBX().solve(m)
    assert printed(m) == before


def test_a_start_that_meets_the_conditions_is_the_first_point():
    m = gaining([1, 2, 3])
    m.pair = Complementarity(expr=complements(m.x[0] <= 1, m.x[1] + m.x[2] >= 0))
    m.sets = pyo.SOSConstraint([0, 2], rule=lambda m, k: [m.x[k], m.x[1]], sos=1)
    m.x.set_values({0: 1, 1: 0, 2: 0.5})
    assert BBBX().solve(m, options={"node_limit": 0}).problem.lower_bound >= 2.5


@pytest.mark.parametrize("solver", [BBBX(), SolverFactory("bbbx")], ids=["older", "newer"])
def test_the_first_objective_is_the_first_that_was_declared(solver, caplog):
    m = gaining([1])
    m.later = pyo.Objective(expr=(m.x[0] - 0.25) ** 2)
    solver.solve(m)
    assert m.x[0].value == 1 and m.later.active
    assert "of 2 objectives the first is used: gain" in caplog.text
