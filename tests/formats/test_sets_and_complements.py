"""Special ordered sets and complementarity, as Pyomo writes them, against enumeration."""

import csv
import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from nl_files import expression_file
from scipy.optimize import Bounds, LinearConstraint, milp

import bbbx
from bbbx.formats import _suffixes
from bbbx.formats._read import load

pyo = pytest.importorskip("pyomo.environ")
mpec = pytest.importorskip("pyomo.mpec")

INF = math.inf
BOXES = [(0, 4), (0, 2.5), (-3, 0), (-2, 3), (0, INF), (-INF, 0), (-INF, INF), (-1, INF), (1, 3)]


@pytest.fixture
def read(tmp_path):
    def read(model, **keywords):
        pyo.TransformationFactory("mpec.nl").apply_to(model)
        model.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
        return bbbx.read_nl(tmp_path / "m.nl", **keywords)

    return read


def values(result, name, count):
    by_name = dict(zip(result.names, result.x, strict=True))
    return np.array([by_name[f"{name}[{j}]"] for j in range(count)])


def model_of(box, integer):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(
        range(len(box)),
        bounds=lambda _, j: tuple(box[j].tolist()),
        domain=lambda _, j: pyo.Integers if integer[j] else pyo.Reals,
    )
    return m, np.array(list(m.x.values()))


def least(cost, integer, box, rows):
    """The value of one linear problem: inf if it is infeasible, and -inf if unbounded."""
    given = {"integrality": integer, "bounds": Bounds(*box.T), "constraints": rows}
    if (box[:, 0] > box[:, 1]).any() or milp(0 * cost, **given).status == 2:
        return INF
    found = milp(cost, **given, options={"mip_rel_gap": 0})
    assert found.status == 0 or "unbounded" in found.message
    return found.fun if found.status == 0 else -INF


def check(result, expected):
    if math.isfinite(expected):
        assert (result.status, result.fun) == ("optimal", pytest.approx(expected, abs=1e-4))
    else:
        assert result.status == ("infeasible" if expected > 0 else "unbounded")


def random_sets(seed):
    """A model with two sets, and the box that is left by each choice within them."""
    random = np.random.default_rng(seed)
    size = int(random.integers(6, 11))
    kinds = BOXES[: random.choice([2, 4, 8, 9])]
    box = np.array(kinds, float)[random.integers(len(kinds), size=size)]
    integer = random.random(size) < 0.3
    m, x = model_of(box, integer)
    groups, windows = np.split(random.permutation(size), [random.integers(3, size - 2)]), []
    for k, group in enumerate(groups):
        width, weights = int(random.integers(1, 3)), {int(j): at for at, j in enumerate(group)}
        members = pyo.SOSConstraint(var=m.x, index=list(weights), weights=weights, sos=width)
        m.add_component(f"set{k}", members)
        windows.append([group[at : at + width] for at in range(len(group) - width + 1)])
    boxes = []
    for choice in itertools.product(*windows):
        is_zero = ~np.isin(np.arange(size), np.concatenate(choice))
        boxes.append(box.copy())
        boxes[-1][is_zero] = np.c_[np.maximum(box[:, 0], 0), np.minimum(box[:, 1], 0)][is_zero]
    return random, m, x, integer, groups, boxes


def is_in_one(point, boxes):
    return any(((box[:, 0] <= point) & (point <= box[:, 1])).all() for box in boxes)


@pytest.mark.parametrize("seed", range(8))
def test_sets_in_linear_models(read, seed):
    random, m, x, integer, groups, boxes = random_sets(seed)
    cost, matrix = random.integers(-5, 6, len(x)) + 0.5, random.integers(-3, 4, (3, len(x))) + 0.0
    matrix[0] = np.isin(np.arange(len(x)), groups[0]) * random.integers(1, 3, len(x))
    matrix[1:, 0] = 1.0
    upper = random.integers(1, 8, 3) + 0.0
    lower = upper - random.choice([0, 3, 9], 3)
    m.cost = pyo.Objective(expr=cost @ x)
    m.rows = pyo.Constraint(range(3), rule=lambda _, i: (lower[i], matrix[i] @ x, upper[i]))
    rows = LinearConstraint(matrix, lower, upper)
    result = bbbx.solve(read(m))
    check(result, min(least(cost, integer, box, rows) for box in boxes))
    assert result.x is None or is_in_one(values(result, "x", len(x)), boxes)


@pytest.mark.parametrize("seed", range(100, 104))
def test_sets_in_convex_models(read, seed):
    random, m, x, integer, _, boxes = random_sets(seed)
    target = random.normal(0, 3, len(x))
    m.cost = pyo.Objective(expr=sum((x - target) ** 2))

    def distance(box):
        low, high = np.where(integer, np.ceil(box[:, 0]), box[:, 0]), box[:, 1]
        nearest = np.where(
            integer, target.round().clip(low, np.floor(high)), target.clip(low, high)
        )
        return INF if (low > high).any() else sum((nearest - target) ** 2)

    result = bbbx.solve(read(m))
    check(result, min(map(distance, boxes)))
    assert result.x is None or is_in_one(values(result, "x", len(x)), boxes)


def complementarity_file(cost, integers, box, matrix, offset):
    """Row i complements variable i, as AMPL writes it. Pyomo cannot write one with two bounds."""
    pairs, size = matrix.shape
    lines = ["g3 1 1 0", f"{size} {pairs} 1 0 0", f"0 0 {pairs} 0 0 0", "0 0", "0 0 0", "0 0 0 1"]
    lines += [f"0 {integers} 0 0 0", f"{matrix.size} {size}", "0 0", "0 0 0 0 0"]
    for i, row in enumerate(matrix):
        lines += [f"C{i}", f"n{offset[i]}", f"J{i} {size}", *map("{} {}".format, range(size), row)]
    lines += ["O0 0", "n0", f"G0 {size}", *map("{} {}".format, range(size), cost)]
    lines += ["r", *(f"5 {np.isfinite(box[i]) @ [1, 2]} {i + 1}" for i in range(pairs))]
    return "\n".join([*lines, "b", *(f"0 {low} {high}" for low, high in box)]) + "\n"


@pytest.mark.parametrize("seed", range(8))
def test_complementarity_in_linear_models(tmp_path, seed):
    random, pairs = np.random.default_rng(seed), 3
    ends = [(0, INF), (-1.5, INF), (-INF, 2), (-2, 3), (0, 1), (-INF, INF)]
    box = np.array([*random.choice(ends, pairs), (-4, 4), (-3, 5)])
    integer = np.arange(len(box)) >= random.integers(2, 6)
    matrix = random.integers(-3, 4, (pairs, len(box))) + np.eye(pairs, len(box)) * 1.5
    cost, offset = random.integers(-5, 6, len(box)) + 0.5, random.integers(-4, 5, pairs) + 0.0
    (tmp_path / "m.nl").write_text(complementarity_file(cost, integer.sum(), box, matrix, offset))

    def value(choice):
        """Each variable is at its lower bound (0), at its upper (1), or its body is 0 (2)."""
        held, choice = box.copy(), np.array(choice)
        for i in np.flatnonzero(choice < 2):
            held[i] = box[i, choice[i]]
        limits = np.where(choice == 1, -INF, -offset), np.where(choice == 0, INF, -offset)
        return least(cost, integer, held, LinearConstraint(matrix, *limits))

    choices = ([*np.flatnonzero(np.isfinite(box[i])), 2] for i in range(pairs))
    result = bbbx.solve(bbbx.read_nl(tmp_path / "m.nl"))
    check(result, min(map(value, itertools.product(*choices))))


def test_the_forms_that_other_programs_write(shared):
    with (shared / "nl-forms" / "wanted.csv").open() as index:
        for row in csv.DictReader(index):
            problem = bbbx.read_nl(shared / "nl-forms" / row["file"])
            result = bbbx.solve(problem)
            check(result, float(row["expected"]))
            assert result.x.shape == problem.variables.shape == (len(result.names),)


def curves(count, knots):
    """Minimise the sum of some rough curves, whose arguments have a sum that is on their grid."""
    heights = np.random.default_rng(0).normal(size=(count, knots)).cumsum(axis=1)
    m, total = pyo.ConcreteModel(), count * knots // 3
    m.x, m.y = pyo.Var(range(count), bounds=(0, knots - 1)), pyo.Var(range(count))
    for k, row in enumerate(heights.tolist()):
        shape = {"pw_pts": list(range(knots)), "f_rule": row, "pw_constr_type": "EQ"}
        m.add_component(f"curve{k}", pyo.Piecewise(m.y[k], m.x[k], **shape))
    m.total = pyo.Constraint(expr=sum(m.x.values()) == total)
    m.cost = pyo.Objective(expr=sum(m.y.values()))
    # At a vertex all arguments but one are at knots, and then so is that one.
    best = np.append(0.0, np.full(total, INF))
    for row in heights:
        best = np.array([min(best[t::-1][:knots] + row[: t + 1]) for t in range(total + 1)])
    return m, best[total]


def test_long_curves_are_proved_in_few_nodes(read):
    m, expected = curves(6, 100)
    result = bbbx.solve(read(m), node_limit=500)
    check(result, expected)


def test_a_curve_through_pyomo_and_the_command():
    pytest.importorskip("bbbx.pyomo")  # which finds the command if it is not on the PATH

    m, expected = curves(2, 9)
    assert pyo.check_optimal_termination(pyo.SolverFactory("asl:bbbx").solve(m))
    assert m.cost() == pytest.approx(expected)


def one_set(bounds, width=1, size=3, **keywords):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), bounds=bounds, **keywords)
    m.members = pyo.SOSConstraint(var=m.x, sos=width)
    return m, *m.x.values()


@pytest.mark.parametrize("bounds", [(None, None), (0, None), (0, 1e12), (-1e9, 1e9)])
def test_no_bound_is_invented_and_a_loose_one_does_not_leak(read, bounds):
    m, a, b, c = one_set(bounds)
    m.cost = pyo.Objective(expr=(a - 3e7) ** 2 + (b - 2) ** 2 + c**2)
    result = bbbx.solve(read(m))
    check(result, 4.0)
    assert values(result, "x", 3)[1:].tolist() == [0, 0]


def test_a_set_bounds_a_problem_whose_relaxation_is_unbounded(read):
    m, a, b, c = one_set((0, None))
    m.near = pyo.Constraint(expr=(-1, a - b, 1))
    m.cost = pyo.Objective(expr=c - a - 2 * b)
    check(bbbx.solve(read(m)), -2.0)


def test_a_set_in_a_model_that_is_not_convex(read):
    m, a, b, c = one_set((-1, 5), width=2)
    m.cost = pyo.Objective(expr=-a * b - 2 * b * c - 3 * a * c)
    check(bbbx.solve(read(m)), -50.0)


def test_a_leaf_that_finds_the_optimum_in_a_narrowed_box_keeps_the_proof(read):
    """Its box has lost the points above the cutoff, so its bound may count only up to that."""
    box = np.array([(-INF, 5), (0, INF), (-1, INF), (0, 2), (-1, 3), (0, 5), (-2, 5)])
    matrix = np.array(
        [[2, -2, -2, 2, 0, -3, 0], [-2, -2, -2, -3, -2, 0, 3], [2, -1, 2, 0, -2, -3, 1]]
    )
    upper, order, costs = [2.3, 5.8, 2.1], [2, 4, 1, 6], np.array([0, -2, 1, 3, -3, 2, 3])
    centre, curvature = np.array([-0.1, 1.5, 0.5, 0.2]), np.array([1.8, 0.6, 1.4, 1.7])
    integer = np.arange(7) < 4

    # At an integer, a square is the largest of its secants. Four more columns hold the squares.
    rows = [LinearConstraint(np.c_[matrix, np.zeros((3, 4))], ub=upper)]
    for k in range(-9, 9):
        slope = 2 * (k - centre) + 1
        secants = np.c_[np.diag(slope), np.zeros((4, 3)), -np.eye(4)]
        rows.append(LinearConstraint(secants, ub=slope * k - (k - centre) ** 2))

    def least_with(members):
        lifted = np.r_[box, [(0, INF)] * 4]
        lifted[np.setdiff1d(order, members)] = 0
        return least(np.r_[costs, curvature], np.r_[integer, [0] * 4], lifted, rows)

    m, x = model_of(box, integer)
    weights = {j: at for at, j in enumerate(order)}
    m.members = pyo.SOSConstraint(var=m.x, index=order, weights=weights, sos=2)
    m.rows = pyo.Constraint(range(3), rule=lambda _, i: matrix[i] @ x <= upper[i])
    m.cost = pyo.Objective(expr=(x[:4] - centre) ** 2 @ curvature + x @ costs)
    check(bbbx.solve(read(m)), min(map(least_with, itertools.pairwise(order))))


def test_a_set_beside_a_table(read):
    m, a, b, c = one_set((-4, 4))
    m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 9))
    m.cost = pyo.Objective(
        expr=(a + 3) ** 2 + (b - 2) ** 2 + c**2 + (pyo.floor(m.k / 2) - 2.6) ** 2
    )
    check(bbbx.solve(read(m)), 4.16)


def test_a_feasible_start_is_the_first_point(read):
    m, *x = one_set((-5, 5), width=2, size=7, initialize=dict(enumerate([0, 0, 0, 0, -1, 2, 0])))
    m.cost = pyo.Objective(expr=sum(x))
    result = bbbx.solve(read(m), node_limit=0)
    assert values(result, "x", 7).tolist() == [0, 0, 0, 0, -1, 2, 0]


def test_a_conflict_names_the_row_that_bounds_a_set(read):
    m, a, b, c = one_set((0, None), width=2)
    m.shares = pyo.Constraint(expr=a + b + c == 1)
    m.far = pyo.Constraint(expr=a + 2 * b + 3 * c >= 4)
    m.spare = pyo.Constraint(expr=a <= 2 * b + 9)
    m.cost = pyo.Objective(expr=a)
    assert set(bbbx.diagnose(read(m)).conflict) == {"shares", "far"}


def marked(suffixes):
    """Minimise the distance of three free variables from (3, 1, 2)."""
    squares = "o54 3 o77 o1 v0 n3 o77 o1 v1 n1 o77 o1 v2 n2"
    lines = []
    for name, numbers in suffixes.items():
        lines += [f"S4 3 {name}", *map("{} {}".format, range(3), numbers)]
    return expression_file(squares, 3, "0 3 0").replace("O0 0", "\n".join([*lines, "O0 0"]))


@pytest.mark.parametrize(
    ("suffixes", "expected"),
    [
        ({"sosno": [7, 7, 7]}, 5),
        ({"sosno": [-7, -7, -7], "ref": [-1, 0, 1]}, 4),
        ({"sosno": [-7, -7, -7], "ref": [2, 0.5, 1]}, 1),
        ({"sosno": [1, 0, -1]}, 0),
        ({"sos": [20, 20, 20], "sosref": [0, 1, 2]}, 5),
        ({"sos": [21, 21, 21], "sosref": [0, 1, 2]}, 4),
    ],
)
def test_suffixes_give_the_type_and_the_order(tmp_path, suffixes, expected):
    (tmp_path / "m.nl").write_text(marked(suffixes))
    check(bbbx.solve(bbbx.read_nl(tmp_path / "m.nl")), expected)


def test_an_order_that_is_not_clear_is_refused(tmp_path):
    (tmp_path / "m.nl").write_text(marked({"sosno": [-1, -1, -1], "ref": [1, 2, 1]}))
    with pytest.raises(bbbx.InputError, match="variable 0 and variable 2 have the same weight 1"):
        bbbx.read_nl(tmp_path / "m.nl")


def test_sets_past_the_size_limit_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_suffixes, "MAX_RECORDS", 5)
    (tmp_path / "m.nl").write_text(marked({"sosno": [1, 1, 1]}))
    with pytest.raises(bbbx.InputError, match="terms in the rows of its special ordered sets"):
        bbbx.read_nl(tmp_path / "m.nl")


def test_a_checkpoint_knows_the_order_of_a_set(tmp_path):
    def solve(weights):
        (tmp_path / "m.nl").write_text(marked({"sosno": [-1, -1, -1], "ref": weights}))
        return bbbx.solve(bbbx.read_nl(tmp_path / "m.nl"), checkpoint=tmp_path / "saved.json")

    check(solve([1, 2, 3]), 4)
    check(solve([10, 20, 30]), 4)
    with pytest.raises(bbbx.BBBXError, match="variables or their bounds differ"):
        solve([2, 1, 3])


@pytest.mark.parametrize(("target", "point", "dual"), [(3, [3, 0], -4), (1, [0, 2], 0)])
def test_a_complementarity_from_pyomo_has_its_dual(tmp_path, target, point, dual):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2))
    m.pair = mpec.Complementarity(expr=mpec.complements(m.x[1] >= 0, m.x[0] >= 0))
    m.cost = pyo.Objective(expr=(m.x[0] - target) ** 2 + (m.x[1] - 2) ** 2)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    loaded = load(tmp_path / "m.nl", None)
    result = bbbx.solve(loaded.problem)
    check(result, min(target**2, 4))
    assert values(result, "x", 2) == pytest.approx(point, abs=1e-5)
    row = (tmp_path / "m.row").read_text().split().index("pair.c")
    assert loaded.duals(result.multipliers, result.x)[row] == pytest.approx(dual, abs=1e-4)


def test_a_complementarity_in_jax_needs_no_bounds():
    problem = bbbx.Problem(
        lambda x: -x[0] - 2 * x[1],
        bbbx.Real(0, shape=2),
        inequalities=lambda x: [jnp.minimum(x[0], x[1]), x[0] - x[1] - 1, x[1] - x[0] - 1],
    )
    check(bbbx.solve(problem), -2.0)


@pytest.mark.parametrize("exponent", [0.5, 1.852, 2, 3])
def test_a_signed_power_is_solved_on_both_sides_of_zero(tmp_path, exponent):
    squares = f"o0 o77 o0 o80 v0 n{exponent} n{2**exponent} o77 o1 o80 v1 n{exponent} n1"
    (tmp_path / "m.nl").write_text(expression_file(squares).replace("b\n3\n3", "b\n0 -5 5\n0 -5 5"))
    result = bbbx.solve(bbbx.read_nl(tmp_path / "m.nl"))
    check(result, 0.0)
    assert result.x == pytest.approx([-2, 1], abs=1e-3)
