"""A checkpoint belongs to one problem, and its proof serves no other."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from black_boxes import in_numpy
from jax import lax
from nl_files import PLANT
from programs import output_of

import bbbx
from bbbx.checkpoint import _checkpoint
from bbbx.checkpoint._checkpoint import FORMAT
from bbbx.checkpoint._trace_hash import TraceHash
from bbbx.compiled._deadline import Clock

COST = np.array([[9.0, 4, 7, 8, 6, 9], [5, 8, 3, 9, 7, 6], [6, 7, 9, 2, 8, 5]])  # least: 4 + 3 + 2
CHEAPER = np.where(np.arange(18).reshape(3, 6) == 4, 0.0, COST)  # least: 0 + 3 + 2
CHOICES = bbbx.Integer(0, 5, 3)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "search.json"


def total(cost, k):
    return jnp.asarray(cost)[np.arange(3), k.astype(int)].sum()


def table(cost):
    return bbbx.Problem(lambda k: total(cost, k), CHOICES)


def of_one(objective, **more):
    return bbbx.Problem(objective, bbbx.Integer(0, 999), **more)


def dip(depth, place=777):
    """No sample point is at the dip."""
    return lambda k: jnp.where(k == place, depth, 1.0)


def edit(file, change):
    data = FORMAT.read(file)
    change(data)
    file.write_text(FORMAT.dumps(data))


def assert_refused(file, problem, **options):
    before = file.read_bytes()
    with pytest.raises(bbbx.InputError, match="another problem"):
        bbbx.solve(problem, checkpoint=file, **options)
    assert file.read_bytes() == before


def in_a_loop(depth):
    return lambda k: lax.fori_loop(0, 2, lambda i, sum: sum + dip(depth)(k), 0.0)


def operation(combine):
    return of_one(lambda k: jnp.where(k == 777, combine(k, 776.0), 2.0))


CHANGES = {
    "a table": lambda new: table(CHEAPER if new else COST),
    "a table of integers": lambda new: table((CHEAPER if new else COST).astype(int)),
    "a table in small units": lambda new: table(1e-15 * (CHEAPER if new else COST)),
    "two entries exchanged": lambda new: table(COST[:, [0, 1, 2, 3, 5, 4]] if new else COST),
    "a scalar": lambda new: of_one(dip(0.0 if new else 2.0)),
    "a place": lambda new: of_one(dip(2.0, 776 if new else 777)),
    "in a jit": lambda new: bbbx.Problem(
        jax.jit(table(CHEAPER if new else COST).objective), CHOICES
    ),
    "in a loop": lambda new: of_one(in_a_loop(0.0 if new else 2.0)),
    "in a custom rule's body": lambda new: of_one(with_rule(dip(0.0 if new else 2.0))),
    "an operation": lambda new: operation(jnp.subtract if new else jnp.add),
    "an exponent": lambda new: operation(lambda k, c: (c - k) ** (3 if new else 4)),
    "a constraint": lambda new: of_one(
        jnp.sin, inequalities=lambda k: -dip(-1.0 if new else 2.0)(k)
    ),
    "a kind": lambda new: bbbx.Problem(jnp.square, bbbx.Discrete([1.0, 3.0 if new else 4.0, 9.0])),
}


def with_rule(function):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda primals, tangents: (function(*primals), 0 * tangents[0]))
    return wrapped


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_anywhere_is_refused_and_no_change_is_not(file, change):
    first = bbbx.solve(CHANGES[change](False), checkpoint=file, node_limit=3)
    assert_refused(file, CHANGES[change](True))
    again = bbbx.solve(CHANGES[change](False), checkpoint=file, node_limit=0)
    assert (again.fun, again.bound, again.stats.nodes) == (
        first.fun,
        first.bound,
        first.stats.nodes,
    )


def test_a_table_that_is_changed_in_place_is_refused(file):
    cost = COST.copy()
    problem = table(cost)
    assert bbbx.solve(problem, checkpoint=file).fun == 9
    cost[0, 4] = 0.0
    assert_refused(file, problem)


@pytest.mark.parametrize(("old", "new"), [("n-2.6", "n-2.6000000001"), ("4.5", "4.5000000001")])
def test_a_slight_change_in_an_nl_file_is_refused(file, tmp_path, old, new):
    model = tmp_path / "plant.nl"
    model.write_text(PLANT)
    bbbx.solve(bbbx.read_nl(model), checkpoint=file)
    assert bbbx.solve(bbbx.read_nl(model), checkpoint=file, node_limit=0).status == "optimal"
    model.write_text(PLANT.replace(old, new))
    assert_refused(file, bbbx.read_nl(model))


def test_a_new_process_resumes_whatever_the_order_of_its_sets(file):
    program = """
        import sys, jax, jax.numpy as jnp, bbbx
        wanted = {"ash": 1.2, "birch": 2.6, "cedar": 0.4, "elm": 3.3, "fir": 1.7}
        def misfit(v):
            turn = jax.lax.scan(lambda c, a: (c + a * v["ash"], c), 0.0, jnp.arange(3.0))[0]
            return sum(jax.nn.softplus(v[n] - wanted[n]) + (v[n] - wanted[n]) ** 2 for n in set(wanted)) + turn
        problem = bbbx.Problem(misfit, {name: bbbx.Integer(0, 5) for name in wanted})
        print(*set(wanted), sep="")
        print(bbbx.solve(problem, checkpoint=sys.argv[1], node_limit=int(sys.argv[2])).status)
    """  # noqa: E501
    first = output_of(program, file, 1000, PYTHONHASHSEED="1").split()
    second = output_of(program, file, 0, PYTHONHASHSEED="2").split()
    assert first[0] != second[0]
    assert first[1] == second[1] == "optimal"


def written(x):
    cell = jax.new_ref(x)
    cell[0] = 2.0
    return cell[...]


TRANSPARENT = {
    "solve": lambda x: jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), x),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.outer(x, x)),
    "random": lambda x: x + jax.random.normal(jax.random.split(jax.random.key(0))[0], (3,)),
    "sort and scatter": lambda x: jnp.sort(x).at[1].add(jnp.argmax(x)),
    "control": lambda x: lax.cond(
        x[0] > 0, jnp.cumsum, lambda x: lax.while_loop(lambda c: c[0] < 0, jnp.exp, x), x
    ),
    "remat": jax.checkpoint(jax.nn.logsumexp),
    "interpolation": lambda x: jnp.interp(x, jnp.arange(3.0), jnp.ones(3)),
    "print": lambda x: jax.debug.print("{}", x) or x,
    "reference": written,
}


@pytest.mark.parametrize("name", TRANSPARENT)
def test_jaxs_own_functions_are_not_taken_for_callbacks(name):
    def hashed():
        jax.clear_caches()
        return TraceHash(jax.make_jaxpr(TRANSPARENT[name])(np.ones(3)), [], Clock())

    first, second = hashed(), hashed()
    assert first.exact == second.exact and not first.is_opaque


def upgraded(data):
    """As if an earlier JAX had traced the functions otherwise."""
    trace = data["problem"]["trace"]
    trace |= {"exact": "0", "operations": "0", "constants": [1.0, 1.0]}
    trace["releases"]["jax"] = "0.1"


def test_after_an_upgrade_the_points_are_kept_and_the_proof_is_made_again(file):
    first = bbbx.solve(table(COST), checkpoint=file, keep=3)
    edit(file, upgraded)
    assert_refused(file, table(CHEAPER), keep=3)
    at_once = bbbx.solve(table(COST), checkpoint=file, keep=3, node_limit=0)
    assert [s.fun for s in at_once.solutions] == [s.fun for s in first.solutions] == [9, 11, 11]
    assert (at_once.status, at_once.bound) == ("feasible", -np.inf)
    assert bbbx.solve(table(COST), checkpoint=file, keep=3).status == "optimal"


def test_a_change_that_an_upgrade_hides_gets_no_stale_proof(file):
    assert bbbx.solve(of_one(dip(2.0)), checkpoint=file).fun == 1
    edit(file, upgraded)
    assert bbbx.solve(of_one(dip(0.0)), checkpoint=file).fun == 0


@pytest.mark.parametrize("as_args", [False, True])
def test_another_machines_rounding_costs_no_point(file, as_args):
    def problem(cost):
        in_args = bbbx.Problem(lambda k, cost: total(cost, k), CHOICES, args=(cost,))
        return in_args if as_args else table(cost)

    bbbx.solve(problem(COST), checkpoint=file)
    assert_refused(file, problem(CHEAPER))
    at_once = bbbx.solve(problem(np.nextafter(COST, 0)), checkpoint=file, node_limit=0)
    assert (at_once.status, at_once.fun) == ("feasible", pytest.approx(9))


def test_a_black_box_needs_no_derivative_and_gets_only_whole_numbers(file):
    seen, wanted = [], np.array([3, 7, 1])

    def distance(k):
        seen.append(np.array(k))
        return np.abs(seen[-1] - wanted).sum()

    def cost(k):
        return jax.pure_callback(distance, jax.ShapeDtypeStruct((), k.dtype), k)

    problem = bbbx.Problem(cost, bbbx.Integer(0, 9, shape=3))
    for _ in range(2):
        assert bbbx.solve(problem, checkpoint=file).x.tolist() == [3, 7, 1]
    assert all((k == np.rint(k)).all() for k in seen)
    wanted[0] = 4
    assert_refused(file, problem)


def hidden_table(cost):
    """Its enumeration takes many nodes."""

    def look_up(k):
        return cost[tuple(np.moveaxis(np.rint(np.asarray(k)).astype(int), -1, 0))]

    return bbbx.Problem(in_numpy(look_up), bbbx.Integer(0, 9, cost.ndim))


def slope():
    return 1.0 + np.indices((10,) * 5).sum(0)


@pytest.mark.parametrize("is_finished", [False, True])
def test_a_change_inside_a_callback_gets_no_stale_answer(file, is_finished):
    problem = hidden_table(cost := slope())
    first = bbbx.solve(problem, checkpoint=file, prove=True)
    if not is_finished:
        file.unlink()
        bbbx.solve(problem, checkpoint=file, prove=True, node_limit=first.stats.nodes - 1)
    assert (first.status, first.fun) == ("optimal", 1)
    cost[0, 7, 2, 8, 3] = 0.0
    result = bbbx.solve(problem, checkpoint=file, prove=True)
    assert (result.status, result.fun) == ("optimal", 0)


@pytest.mark.parametrize(("retrace", "status"), [(True, "feasible"), (False, "optimal")])
def test_a_callback_is_proved_in_pieces_only_on_the_users_word(file, retrace, status):
    problem, options = hidden_table(slope()), {"prove": True, "node_limit": 5, "retrace": retrace}
    calls = (bbbx.solve(problem, checkpoint=file, **options) for _ in range(200))
    last = next(result for result in calls if result.stopped_by == "finished")
    assert (last.status, last.fun) == (status, 1)
    assert last.stats.nodes > 5


def test_which_absolute_gaps_may_follow_which():
    gaps = [None, 1e-12, 1e-9, 1e-6]
    allowed = {pair for pair in itertools.product(gaps, gaps) if _checkpoint._gap_demand(*pair)[0]}
    assert allowed == {
        *[(None, None), (None, 1e-9), (None, 1e-6)],
        *[(1e-12, None), (1e-12, 1e-12), (1e-12, 1e-9), (1e-12, 1e-6)],
        *[(1e-9, None), (1e-9, 1e-9), (1e-9, 1e-6)],
        (1e-6, 1e-6),
    }


def test_a_file_with_no_absolute_gap_names_the_gaps_that_it_takes(file):
    bbbx.solve(table(COST), checkpoint=file)
    edit(file, lambda data: data["options"].update(abs_gap=None))
    with pytest.raises(bbbx.InputError, match="needs abs_gap=None, or 1e-09 or more"):
        bbbx.solve(table(COST), checkpoint=file, abs_gap=1e-12)
    assert bbbx.solve(table(COST), checkpoint=file, abs_gap=1e-9, node_limit=0).status == "optimal"
