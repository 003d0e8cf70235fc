import contextlib
import os
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import pytest
from long_searches import (
    TARGET,
    Hospitable,
    Inline,
    assert_best,
    assert_honest,
    die,
    lattice,
    misfit,
    nearest_half,
    ranking,
)

import bbbx
from bbbx.parallel import _coordinator, _worker
from bbbx.problem._instance import Instance
from bbbx.search.method import _stall_limit
from bbbx.testing import check_result, random_case
from bbbx_grg import GRG

PROBLEM = lattice()


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    """However fast the machine, paths then change hands often."""
    monkeypatch.setattr(_coordinator, "_ALONE_SECONDS", 0.0)
    monkeypatch.setattr(_coordinator, "_STEPS", 2)
    monkeypatch.setattr(_coordinator, "slice_seconds", lambda elapsed, workers: 0.002)


@pytest.mark.parametrize("options", [{}, {"classic": True}, {"ranker": "index"}], ids=str)
def test_workers_find_what_enumeration_does_and_get_the_job_once(options):
    executor, seen = Inline(), []
    result = bbbx.solve(PROBLEM, executor=executor, keep=20, callback=seen.append, **options)
    assert_best(result, keep=20)
    assert executor.tasks > 10
    assert executor.jobs == 2
    assert seen[-1].fun == result.fun
    assert all(moment.bound <= ranking()[1][0] + 1e-9 for moment in result.history)


@pytest.mark.parametrize("kind", ["convex", "nonconvex", "boolean", "mixed", "infeasible"])
def test_every_kind_of_problem_is_proved(kind):
    for seed in range(4):
        case = random_case(kind, seed, max_variables=6)
        check_result(case, bbbx.solve(case.problem, executor=Inline(), prove=True))


def test_a_function_that_needs_xla_is_sent_too():
    def objective(x):
        twice = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x), (0, 0 * x))
        return misfit(twice[1] / 2, TARGET)

    problem = bbbx.Problem(
        objective,
        bbbx.Integer(0, 3, shape=7),
        inequalities=lambda x: jnp.sum(x) - 12,
        convex=True,
    )
    executor = Inline()
    assert_best(bbbx.solve(problem, executor=executor))
    assert executor.tasks > 0


def test_endless_wings_end_in_workers_too(monkeypatch):
    monkeypatch.setattr(_stall_limit, "_NON_CONVEX_STEPS", 50)
    monkeypatch.setattr(_stall_limit, "_REFUSALS", 10**9)
    ripples = bbbx.Problem(lambda x: jnp.sum(jnp.sin(x + 0.3)), bbbx.Integer(shape=2))
    executor = Inline()
    result = bbbx.solve(ripples, executor=executor, prove=False, node_limit=20_000)
    assert (result.stopped_by, executor.tasks > 0) == ("finished", True)


def test_the_node_limit_is_exact_and_a_parallel_search_resumes(tmp_path):
    solve = partial(bbbx.solve, PROBLEM, keep=20, checkpoint=tmp_path / "search.json")
    for count, executor in enumerate([Inline(), None, Inline()], 1):
        result = solve(executor=executor, node_limit=120)
        assert (result.stopped_by, result.stats.nodes) == ("node_limit", 120 * count)
        assert executor is None or executor.tasks > 0
        assert_honest(result)
    assert_best(solve(), keep=20)


def fail(number, future):
    future.set_exception(ConnectionError("the worker is gone"))
    return True


def forget_the_spec(number, future):
    _worker._jobs.clear()


def stay_silent(number, future):
    return True


@pytest.mark.parametrize("mishap", [fail, forget_the_spec, stay_silent])
def test_a_lost_task_is_searched_again(mishap, monkeypatch):
    monkeypatch.setattr(_coordinator, "_SILENT_SECONDS", 0.01)
    executor = Inline(lambda number, future: number in (1, 7) and mishap(number, future))
    assert_best(bbbx.solve(PROBLEM, executor=executor, keep=20), keep=20)
    assert executor.tasks > 7


def test_the_search_goes_on_when_every_task_fails(caplog):
    assert_best(bbbx.solve(PROBLEM, executor=Inline(fail), keep=20), keep=20)
    assert "goes on without them" in caplog.text


def test_nothing_waits_for_workers_that_never_start():
    class Busy:
        def submit(self, *task):
            return Future()

    assert_best(bbbx.solve(PROBLEM, executor=Busy(), workers=4))


def test_a_point_counts_only_once_the_users_functions_accept_it(monkeypatch):
    rejected = {tuple(point) for point in ranking()[0][:30]}
    check, admit, verdicts = Instance.check, _coordinator.Coordinator._admit, []

    def stricter(instance, x):
        value, violation = check(instance, x)
        return value, 1.0 if tuple(x[1:]) in rejected else violation

    def watched(*arguments):
        verdicts.append(admit(*arguments))
        return verdicts[-1]

    monkeypatch.setattr(Instance, "check", stricter)
    monkeypatch.setattr(_coordinator.Coordinator, "_admit", watched)
    ranks = bbbx.Problem(
        lambda v: misfit(v[1], TARGET) + v[0],
        (bbbx.Integer(0, 0), bbbx.Integer(0, 3, shape=7)),
        inequalities=lambda v: jnp.sum(v[1]) - 12,
    )
    assert_best(bbbx.solve(ranks, executor=Inline()), skip=30)
    assert False in verdicts


def test_a_callback_stops_a_parallel_search():
    executor = Inline()
    result = bbbx.solve(PROBLEM, executor=executor, classic=True, callback=lambda _: executor.tasks)
    assert result.stopped_by == "callback"
    assert_honest(result)


def test_a_warm_state_that_is_not_arrays_stays_at_home():
    class Handles:
        def prepare(self, model):
            solve, mine = GRG().prepare(model), threading.Lock()

            def with_handle(request):
                assert request.warm is None or request.warm is mine
                request.warm = None
                answer = solve(request)
                answer.warm = mine
                return answer

            return with_handle

    executor = Inline()
    assert_best(bbbx.solve(PROBLEM, executor=executor, backend=Handles()))
    assert executor.tasks > 0


class Awkward(Exception):
    def __init__(self, what, why):
        super().__init__(f"{what} {why}")


def throw(kind, *arguments):
    raise kind(*arguments)


@pytest.mark.parametrize(
    ("thrown", "caught"),
    [((KeyError, "no luck"), KeyError), ((Awkward, "no", "luck"), bbbx.PluginError)],
)
def test_a_plugins_error_in_a_worker_propagates(tmp_path, thrown, caught):
    criterion = Hospitable(tmp_path, fate=partial(throw, *thrown), guests=9)
    with ThreadPoolExecutor(1) as threads, pytest.raises(caught, match="no luck") as error:
        bbbx.solve(PROBLEM, executor=threads, criterion=criterion, keep=20)
    assert "in throw" in error.value.__notes__[0]
    assert_honest(error.value.result)


def test_threads_each_have_a_model_of_their_own(tmp_path):
    criterion = Hospitable(tmp_path, guests=2)
    with ThreadPoolExecutor(2) as threads:
        assert_best(bbbx.solve(PROBLEM, executor=threads, criterion=criterion, keep=20), keep=20)
    assert len(criterion.signed) == 2


def test_a_killed_worker_process_is_replaced_and_none_imports_jax(tmp_path):
    caller = os.getpid()

    def criterion(node):
        assert os.getpid() == caller or "jax" not in sys.modules
        return nearest_half(node)

    host = Hospitable(tmp_path, fate=die, criterion=criterion)
    assert_best(bbbx.solve(PROBLEM, workers=2, criterion=host, keep=20), keep=20)
    assert (tmp_path / "fate").exists()
    (survivor,) = host.signed
    with pytest.raises(ProcessLookupError):
        os.kill(int(survivor.split()[1]), 0)


def test_workers_that_are_ended_while_they_start_leave_nothing_behind():
    ballast, before = bytes(1_000_000), set(threading.enumerate())  # more than a pipe holds
    criterion = partial(lambda ballast, node: nearest_half(node), ballast)
    result = bbbx.solve(PROBLEM, workers=2, criterion=criterion, node_limit=30)
    assert result.stats.nodes == 30
    assert set(threading.enumerate()) <= before


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "processes": True, "host": "127.0.0.1"}
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(distributed.LocalCluster(**settings, dashboard_address=None))
        yield stack.enter_context(distributed.Client(cluster))


@pytest.mark.parametrize("fate", [None, die], ids=["unharmed", "one killed"])
def test_a_dask_cluster_proves_flay04m(shared, client, tmp_path, fate):
    host = Hospitable(tmp_path, guests=1 if fate else 2, fate=fate)
    problem = bbbx.read_nl(shared / "minlplib" / "flay04m.nl")
    result = bbbx.solve(problem, executor=client, criterion=host)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(54.40588203, rel=1e-6)
    assert len({name.split()[1] for name in host.signed} - {str(os.getpid())}) >= host.guests
    assert (tmp_path / "fate").exists() == bool(fate)


def slow_criterion(node):
    time.sleep(0.005)  # so that the search is long enough to ask for workers
    return nearest_half(node)


def test_no_task_stays_queued_on_a_dask_cluster_without_workers():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        assert_best(bbbx.solve(PROBLEM, executor=client, criterion=slow_criterion))
        patience = time.monotonic() + 30
        while cluster.scheduler.tasks and time.monotonic() < patience:
            time.sleep(0.01)
        assert cluster.scheduler.transition_log  # a task did arrive
        assert not cluster.scheduler.tasks


def test_every_task_has_ended_or_is_withdrawn_when_a_solve_returns():
    futures = []

    class Noting(ThreadPoolExecutor):
        def submit(self, *call):
            futures.append(super().submit(*call))
            return futures[-1]

    with Noting(1) as one:
        bbbx.solve(PROBLEM, executor=one, workers=4, criterion=slow_criterion, node_limit=10)
        assert futures
        assert all(future.done() for future in futures)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 0}, "at least 1"),
        ({"executor": object()}, "executor must be"),
        ({"workers": 2, "record": True}, "record=True"),
        (
            {
                "workers": 2,
                "criterion": partial(lambda lock, node: nearest_half(node), threading.Lock()),
            },
            "cannot be sent",
        ),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(bbbx.InputError, match=cause):
        bbbx.solve(PROBLEM, **options)


def test_without_dask_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(bbbx.MissingExtraError, match=r"\[dask\]"):
        bbbx.solve(PROBLEM, executor="dask")
