"""Every signal arrives, and none costs the result."""

import contextlib
import gc
import json
import math
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from long_searches import assert_best, assert_honest, lattice, nearest_half
from programs import run_python

import bbbx
from bbbx.api import _report, _solve
from bbbx.checkpoint._checkpoint import Checkpoint
from bbbx.plugins._registry import resolve
from bbbx.search.state._original import OriginalSolver

PROBLEM = lattice()


@contextlib.contextmanager
def handling(number, handler):
    previous = signal.signal(number, handler)
    try:
        yield
        assert signal.getsignal(number) is handler
    finally:
        signal.signal(number, previous)


@pytest.fixture(autouse=True)
def pythons_own_handler():
    with handling(signal.SIGINT, signal.default_int_handler):
        yield


def ctrl_c(*anything):
    signal.raise_signal(signal.SIGINT)


def swallowed(send=ctrl_c):
    with contextlib.suppress(BaseException):
        send()


def in_the_collector(send=ctrl_c):
    gc.callbacks.append(lambda phase, info: send())
    try:
        gc.collect()
    finally:
        gc.callbacks.pop()


def in_a_finaliser(send=ctrl_c):
    class Doomed:
        def __del__(self):
            send()

    Doomed()


def disguised(send=ctrl_c):
    try:
        send()
    except BaseException:
        raise RuntimeError("as JAX reports an error in a callback") from None


def before(monkeypatch, owner, name, action):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: (action(), original(*a, **k))[1])


HIDING = [swallowed, in_the_collector, in_a_finaliser, disguised]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hide", HIDING)
def test_ctrl_c_cannot_be_lost_in_the_search(hide):
    calls = []

    def criterion(node):
        calls.append(hide() if len(calls) == 20 else None)
        return nearest_half(node)

    result = bbbx.solve(PROBLEM, criterion=criterion, keep=20)
    assert result.stopped_by == "interrupt" and len(calls) <= 21
    assert_honest(result)
    assert_best(bbbx.solve(PROBLEM))


@pytest.mark.parametrize("hide", HIDING)
def test_ctrl_c_cannot_be_lost_in_set_up(hide):
    result = bbbx.solve(bbbx.Problem(lambda k: hide() or k * k, bbbx.Integer(1, 9)))
    assert result.stopped_by == "interrupt" and "during set-up" in result.message


@pytest.mark.parametrize("hide", HIDING)
def test_what_the_users_handler_of_sigterm_raises_cannot_be_lost(hide):
    def terminate(result):
        hide(lambda: signal.raise_signal(signal.SIGTERM))

    with handling(signal.SIGTERM, lambda *details: sys.exit(7)), pytest.raises(SystemExit):
        bbbx.solve(PROBLEM, callback=terminate)


def test_sigterm_in_the_collector_saves_and_ends_the_process(tmp_path):
    program = """
        import gc, signal, sys, bbbx
        def terminate(result):
            gc.callbacks.append(lambda *details: signal.raise_signal(signal.SIGTERM))
            gc.collect()
        problem = bbbx.Problem(lambda x: ((x.cumsum() - 2.4) ** 2).sum(), bbbx.Integer(-5, 5, 8))
        bbbx.solve(problem, checkpoint=sys.argv[1], callback=terminate)
    """
    done = run_python(program, file := tmp_path / "search.json")
    assert done.returncode == -signal.SIGTERM and "Exception ignored" not in done.stderr
    saved = json.loads(file.read_text())["data"]["search"]
    assert saved["incumbents"] and saved["stage"] != "done"


def test_ctrl_c_breaks_out_of_the_users_own_function():
    went_on = []
    result = bbbx.solve(PROBLEM, callback=lambda result: went_on.append(ctrl_c()))
    assert (result.stopped_by, went_on) == ("interrupt", []) and result.x is not None


def test_a_handler_that_raises_nothing_lets_the_search_go_on():
    heard = []
    with handling(signal.SIGINT, lambda *details: heard.append(True)):
        assert_best(bbbx.solve(PROBLEM, callback=ctrl_c))
    with handling(signal.SIGINT, signal.SIG_IGN):
        assert_best(bbbx.solve(PROBLEM, callback=ctrl_c))
    assert heard


def test_a_handler_that_is_installed_during_the_solve_stays():
    bbbx.solve(PROBLEM, callback=lambda result: signal.signal(signal.SIGINT, print) is None)
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is print


def test_off_the_main_thread_nothing_is_installed(tmp_path):
    seen = set()

    def look(result=None):
        seen.add((signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)))

    look()
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(bbbx.solve, PROBLEM, callback=look, checkpoint=tmp_path / "file")
    assert_best(future.result())
    assert len(seen) == 1


def test_ctrl_c_in_a_solve_within_a_callback_stops_both():
    inner = []

    def solve_another(result):
        inner.append(bbbx.solve(lattice(), callback=lambda result: in_the_collector()))

    assert bbbx.solve(PROBLEM, callback=solve_another).stopped_by == "interrupt"
    assert {result.stopped_by for result in inner} == {"interrupt"}


@pytest.mark.parametrize("name", ["grg", "slsqp", "ipopt"])
def test_a_backend_notices_a_ctrl_c_that_was_swallowed(name):
    if name == "ipopt":
        pytest.importorskip("ipyopt")
    answers = []

    class Deaf:
        def prepare(self, model):
            solve = resolve("backend", name).target.prepare(model)
            return lambda request: answers.append(swallowed() or solve(request))

    def valley(x):  # the loop keeps it in XLA, where GRG pauses after each step
        x = jax.lax.while_loop(lambda x: x[0] < -9, lambda x: x + 1, x)
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    result = bbbx.solve(bbbx.Problem(valley, bbbx.Real(-2, 2, 4)), backend=Deaf())
    assert (result.stopped_by, answers) == ("interrupt", [])


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="it needs another signal")
@pytest.mark.parametrize("other", [False, True], ids=["SIGINT", "another signal"])
@pytest.mark.parametrize(
    "place",
    [(Checkpoint, "_save"), (_report, "multipliers"), (_report.Reporter, "so_far")],
    ids=["saving", "multipliers", "result"],
)
def test_a_second_ctrl_c_loses_neither_the_result_nor_the_save(monkeypatch, tmp_path, place, other):
    sent = []

    def send():
        sent.append(True)
        signal.raise_signal(signal.SIGUSR1 if other else signal.SIGINT)

    def criterion(node):
        return send() if node.cutoff < math.inf else nearest_half(node)

    before(monkeypatch, *place, lambda: len(sent) == 1 and send())
    with handling(signal.SIGUSR1, signal.default_int_handler):
        result = bbbx.solve(PROBLEM, criterion=criterion, checkpoint=tmp_path / "file")
    assert (result.stopped_by, len(sent)) == ("interrupt", 2)
    assert bbbx.solve(PROBLEM, checkpoint=tmp_path / "file", node_limit=0).fun == result.fun > 0


@pytest.mark.parametrize(
    "place", [(_solve, "Search"), (Checkpoint, "resume")], ids=["set-up", "reading"]
)
def test_ctrl_c_before_the_file_is_read_leaves_it_as_it_is(monkeypatch, tmp_path, place):
    file = tmp_path / "file"
    bbbx.solve(PROBLEM, checkpoint=file, node_limit=20)
    saved = file.read_bytes()
    before(monkeypatch, *place, ctrl_c)
    assert bbbx.solve(PROBLEM, checkpoint=file).stopped_by == "interrupt"
    assert file.read_bytes() == saved


def test_ctrl_c_after_the_search_keeps_its_proof_and_is_reported(monkeypatch):
    before(monkeypatch, _report, "multipliers", ctrl_c)
    result = bbbx.solve(PROBLEM)
    assert (result.status, result.stopped_by, result.multipliers) == ("optimal", "interrupt", None)


def chain(size):
    return bbbx.Problem(
        lambda x: jnp.sum((x - np.arange(size) % 7) ** 2),
        bbbx.Variable(0, 9, size, integer=np.arange(size) % 10 == 0),
        inequalities=lambda x: jnp.diff(x) - 1.5,
    )


def test_after_ctrl_c_a_large_model_is_not_solved_for_multipliers(monkeypatch):
    solves = []
    before(monkeypatch, OriginalSolver, "solve", lambda: solves.append(True))
    result = bbbx.solve(chain(600), criterion=ctrl_c)
    assert (result.stopped_by, result.multipliers, solves) == ("interrupt", None, [])
    assert result.x is not None


def test_the_solve_for_multipliers_has_a_deadline_without_a_time_limit(monkeypatch):
    requests, make = [], OriginalSolver._request

    def noting(solver, x):
        requests.append(make(solver, x))
        return requests[-1]

    monkeypatch.setattr(OriginalSolver, "_request", noting)
    assert bbbx.solve(chain(20)).multipliers is not None
    assert requests[-1].deadline < math.inf
