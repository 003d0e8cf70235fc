"""`solve`: from a problem and options to a result."""

import contextlib
import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, TextIO

import numpy as np

from bbbx.api._ending import reason_for, search_to_result
from bbbx.api._infeasible import confirm_infeasible
from bbbx.api._monitor import Monitor, Stages, attaching
from bbbx.api._report import Reporter
from bbbx.api._set_up import checked_limits, make_spec, traced
from bbbx.api._trivial_heuristic import TrivialHeuristic
from bbbx.base._errors import InputError, OutOfTime
from bbbx.base._signals import Signals
from bbbx.checkpoint._checkpoint import Checkpoint
from bbbx.compiled._deadline import Clock
from bbbx.parallel._coordinator import Coordinator
from bbbx.parallel._worker_pool import is_parallel
from bbbx.plugins._protocols import Backend, Criterion, Ranker, Splitter
from bbbx.plugins._registry import resolve
from bbbx.problem._problem import Problem
from bbbx.result._result import Result
from bbbx.result._values import Stats, Status, StoppedBy
from bbbx.result._visits import Trace
from bbbx.search.state._limits import Stop
from bbbx.search.state._options import Options
from bbbx.search.strategy._search import Search
from bbbx.search.strategy._stages import run


def solve(
    problem: Problem,
    *,
    x0: Any = None,
    args: Any = None,
    retrace: bool = True,
    backend: str | Backend | None = "grg",
    backend_options: Mapping[str, Any] | None = None,
    criterion: str | Criterion | None = None,
    ranker: str | Ranker | None = None,
    classic: bool = False,
    prove: bool | None = None,
    time_limit: float | None = None,
    node_limit: int | None = None,
    rel_gap: float | None = 1e-6,
    abs_gap: float | None = None,
    keep: int | None = 1,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | TextIO | None = False,
    record: bool = False,
    checkpoint: str | PathLike[str] | None = None,
    workers: int | None = None,
    executor: Any = None,
    auxiliary: bool = True,
    refusal: bool = True,
    interruption: bool = True,
    shift: str = "per-variable",
    splitter: str | Splitter | None = None,
    outer_approximation: bool = True,
    **unknown: Any,
) -> Result:
    """Solve a problem by Bounded Branch and Bound.

    Ctrl-C returns the best point so far. An error in a callback or a plugin propagates, with the
    result so far as its `result` attribute.

    Args:
        x0: A start, shaped like the variables. If it is feasible, it is the first incumbent.
        args: Replaces the problem's `args`. With the same shapes, the tapes are not built again.
        retrace: False saves tracing the functions again, on your word that nothing they read,
            apart from the arrays and numbers in `args`, has changed since the last solve.
            A `checkpoint` then keeps its bounds even if they call back into Python.
        backend: What solves the nodes: a plugin's name, or an object.
        backend_options: Keywords for a backend that is given by name.
        criterion: Picks the separation variable. The default is `reliability`, or
            `nearest-half` under `classic`.
        ranker: Orders the FIVs. The default is `none`, or `reduced-gradient` under `classic`.
        classic: The search of 1977: no propagation, cuts or heuristics. Presolve still proves
            convexity and applies the α-shift.
        prove: The effort for a proof on a non-convex problem. None goes on until a proof or a
            limit or, with no limit, for a fixed amount of work. True has no such budget, and False
            is the quick local search.
        time_limit: In seconds, set-up included. A call of your functions, or a compile in XLA,
            is not cut short.
        node_limit: The most nodes to visit.
        rel_gap: `optimal` means that no point is better by this share of the value,
        abs_gap: or by this amount. None follows the objective's own scale, and is at most 1e-9.
        keep: How many of the best points to keep in `Result.solutions`. They differ in their
            integer variables.
        callback: Called with the result so far at each new incumbent. It stops the search by
            returning True or raising `StopIteration`.
        progress: Show the stages of set-up on stderr, and then a live line on a terminal, or plain
            lines elsewhere. A text stream, given here, takes the place of stderr.
        record: Keep the tree in `Result.trace`.
        checkpoint: A file to which the search is saved every 10 s and when it stops, and from
            which it resumes. The limits apply to each call.
        workers: How many processes search, the calling one included. With `executor`, how many
            of its workers to use.
        executor: A `concurrent.futures.Executor` or a Dask client whose workers join the search.
        auxiliary: Reach a node from its parent's solution by the auxiliary problem (§I.6).
        refusal: Refuse nodes without solving them (§I.7.A).
        interruption: Stop a solve once its bound reaches the incumbent (§I.7.B).
        shift: The Boolean α-shift (§I.9): `per-variable`, `uniform` or `none`.
        splitter: Picks the range that the global search cuts in two. The default is `violation`.
        outer_approximation: Let a linear program bound the nodes of a longer convex search. With
            False, the backend answers every node.
    """
    check_forwarded("solve", unknown)
    limits = checked_limits(time_limit, node_limit)
    given = {"rel_gap": rel_gap, "abs_gap": abs_gap, "keep": keep}
    options = Options(
        classic=classic,
        prove=prove,
        auxiliary=auxiliary,
        refusal=refusal,
        interruption=interruption,
        outer_approximation=outer_approximation,
        shift=shift,
        **{name: value for name, value in given.items() if value is not None},  # type: ignore[arg-type]
    )
    if not isinstance(retrace, bool | np.bool_):
        raise InputError(f"retrace must be True or False, not {retrace!r}")
    if callback is not None:
        if not callable(callback):
            raise InputError(f"callback must be a function of one result, not {callback!r}")
        callback = np.errstate(**np.geterr())(callback)  # the search has settings of its own
    plugins = (
        resolve("backend", "grg" if backend is None else backend, backend_options),
        resolve("criterion", _or_default(criterion, options.features.criterion)),
        resolve("ranker", _or_default(ranker, options.features.ranker)),
        resolve("splitter", _or_default(splitter, options.features.splitter)),
    )
    parallel = is_parallel(workers, executor, record)
    file = None if checkpoint is None else Checkpoint(checkpoint, options, record)
    stages = Stages(limits, progress)
    opening = TrivialHeuristic(problem, stages, record)

    def set_up() -> tuple[Reporter, bool]:
        """A reporter on the search, and whether a start was given."""
        stages.begin("tracing the functions")
        clock = Clock(limits.deadline)
        statement = traced(problem, args, retrace, clock)
        start = statement.start if x0 is None else statement.flatten(x0)
        opens = not (file or options.classic or statement.is_read_from_file)
        waits = opens and statement.may_be_singular
        if opens and not waits:
            opening.try_simple_points(statement, start, callback)
        stages.begin("building their derivatives")
        instance = statement.compiled(clock)
        if waits:
            opening.try_simple_points(instance, start, callback)
        agreed = file.identify(problem, args, instance, retrace, clock) if file else options
        stages.begin("tightening bounds and proving convexity")
        trace = Trace(names=instance.names) if record else None
        with np.errstate(all="ignore"):
            spec = make_spec(instance, problem.convex, start, agreed, plugins, limits)
            search = Search(spec, limits, file.stats() if file else Stats(), trace, instance.sign)
            if opening.point:
                search.incumbents.add(opening.point)
        return Reporter(instance, search, trace, opening.history), start is not None

    def run_search(reporter: Reporter, given_start: bool, stack: contextlib.ExitStack) -> None:
        search = reporter.search
        if file:
            stages.begin("reading the checkpoint")
            signals.interruptible(partial(file.resume, search))
            stack.enter_context(signals.deferring_termination())
            stack.enter_context(file.saving(search))
        stages.begin("preparing the backend and solving the root")
        if parallel:
            stack.enter_context(Coordinator(search, workers, executor))
        stack.enter_context(Monitor(reporter, callback, stages.stream))
        signals.interruptible(partial(_run, reporter, given_start, file))

    with Signals() as signals:
        try:
            reporter, given_start = signals.interruptible(set_up)
        except (OutOfTime, Stop, KeyboardInterrupt) as stop:
            result = opening.result(reason_for(stop))
        else:
            with np.errstate(all="ignore"):
                result = search_to_result(
                    partial(run_search, reporter, given_start), reporter, signals
                )
    if result.status is Status.INFEASIBLE:
        first_point = partial(
            solve,
            args=args,
            classic=classic,
            prove=prove,
            time_limit=None if time_limit is None else max(time_limit - limits.elapsed, 0.0),
            node_limit=node_limit,
            callback=lambda so_far: True,
        )
        result = confirm_infeasible(result, problem, reporter.instance, first_point)
    # A loop of solves must hear even of a Ctrl-C that came too late to stop this one.
    return replace(result, stopped_by=StoppedBy.INTERRUPT) if signals.pending else result


def _run(reporter: Reporter, given_start: bool, file: Checkpoint | None) -> None:
    search = reporter.search
    with attaching(reporter.so_far):
        if given_start:
            search.incumbents.offer(search.solvers.spec.start, is_promising=True)
        run(search)
        if file and file.reopen(search):
            run(search)


def _or_default(plugin: Any, default: str) -> Any:
    return default if plugin is None else plugin


def options_of_solve() -> set[str]:
    parameters = inspect.signature(solve).parameters.values()
    return {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}


def check_forwarded(
    caller: str, given: Iterable[str], *, also: Iterable[str] = (), without: Iterable[str] = ()
) -> None:
    """Refuse an unknown option now, rather than in a worker or inside a compiled program."""
    for name in given:
        if name not in (known := sorted(options_of_solve().union(also).difference(without))):
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(f"{caller} has no option {name!r}. {hint}It has: {', '.join(known)}.")
