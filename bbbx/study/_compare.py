"""Run every method on every problem."""

import collections
import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import bbbx
from bbbx.api._solve import check_forwarded
from bbbx.base._errors import InputError, MissingExtraError, PluginError
from bbbx.parallel._processes import check_workers, map_tasks
from bbbx.plugins._registry import Kind, name_of, resolve
from bbbx.result._result import Result
from bbbx.result._values import Status, StoppedBy
from bbbx.study._study import Run, Study

_PAPER = ("nearest-integer", "nearest-half", "pseudo-cost", "degradation", "max-min")
_WARM_UP_NODES = 20
#: Two optima are the same within the gap asked for plus this, as the feasibility tolerance allows.
_SAME = 1e-5

Options = dict[str, Any]


def compare(
    problems: Any,
    *,
    criteria: Any = None,
    rankers: Any = None,
    backends: Any = None,
    splitters: Any = None,
    convex: bool | None = None,
    workers: int | None = None,
    executor: Any = None,
    **options: Any,
) -> Study:
    """Solve each problem with each method, and rank the methods as the paper does (§II).

    `problems` is a dict of `Problem`s by name, or a list of `Problem`s and paths of .nl files,
    which are read with `convex`. `criteria`, `rankers`, `backends` and `splitters` are lists of
    plugins, or dicts of them by label. The methods are all their combinations: by default, the
    paper's five criteria. `workers` or `executor` share out the problems. `options` go to `solve`.

    A run fails if it raises, stops at a limit, or ends worse than another run on that problem.
    """
    check_workers(workers, executor)
    check_forwarded("compare", options, without=["checkpoint"])
    if criteria is None and rankers is None and backends is None and splitters is None:
        criteria = _PAPER
    methods = _methods(
        {"backend": backends, "criterion": criteria, "ranker": rankers, "splitter": splitters},
        options,
    )
    named = _problems(problems, convex)
    batches = map_tasks(
        functools.partial(_run_all, methods), named.items(), workers=workers, executor=executor
    )
    return Study(tuple(named), tuple(methods), tuple(itertools.chain(*batches)))


def _methods(axes: dict[Kind, Any], options: Options) -> dict[str, Options]:
    """For each method's label, the options of `solve` that make it."""
    choices = []
    for kind, given in axes.items():
        if given is None:
            continue
        if kind in options:
            raise InputError(f"the {kind} is being compared, so {kind}= cannot also fix it")
        plugins = _labelled(given, f"{kind} to compare", lambda spec, place: name_of(spec))
        for spec in plugins.values():
            # A plugin that is broken fails its own runs. A misspelt one is the caller's to mend.
            with contextlib.suppress(PluginError, MissingExtraError):
                resolve(kind, spec, options.get(f"{kind}_options"))
        choices.append([(label, kind, spec) for label, spec in plugins.items()])
    return {
        " / ".join(label for label, _, _ in choice): options | {k: spec for _, k, spec in choice}
        for choice in itertools.product(*choices)
    }


def _problems(given: Any, convex: bool | None) -> dict[str, Any]:
    def label(problem: Any, place: int) -> str:
        if isinstance(problem, str | os.PathLike):
            return Path(problem).name.removesuffix(".gz").removesuffix(".nl")
        return f"problem {place}"

    named = _labelled(given, "problem", label)
    for name, problem in named.items():
        if isinstance(problem, str | os.PathLike):
            named[name] = bbbx.read_nl(problem, convex=convex)
        elif not isinstance(problem, bbbx.Problem):
            raise InputError(
                f"{name!r} must be a bbbx.Problem or the path of an .nl file, "
                f"not a {type(problem).__name__}"
            )
    return named


def _labelled(given: Any, what: str, label: Any) -> dict[str, Any]:
    """A dict, a list or a single item as a dict with a distinct label for each item."""
    if isinstance(given, Mapping):
        pairs = [(str(name), item) for name, item in given.items()]
    else:
        items = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        pairs = [(label(item, place), item) for place, item in enumerate(items, 1)]
    if not pairs:
        raise InputError(f"a study needs at least one {what}")
    labelled: dict[str, Any] = {}
    uses: collections.Counter[str] = collections.Counter()
    for name, item in pairs:
        distinct = name
        while distinct in labelled:
            uses[name] += 1
            distinct = f"{name} ({uses[name] + 1})"
        labelled[distinct] = item
    return labelled


def _run_all(methods: dict[str, Options], named: tuple[str, Any]) -> list[Run]:
    """One problem's runs share a process, so that their times can be compared."""
    name, problem = named
    for options in methods.values():
        # An untimed start pays for the tapes, imports and kernels before any method is timed.
        limit = min(options.get("node_limit") or _WARM_UP_NODES, _WARM_UP_NODES)
        _attempt(problem, options | {"node_limit": limit, "callback": None, "progress": False})
    timed = {label: {"retrace": False} | options for label, options in methods.items()}
    runs = [Run(name, label, *_attempt(problem, options)) for label, options in timed.items()]
    return _against_the_best(runs, problem.maximize, next(iter(methods.values())))


def _attempt(problem: Any, options: Options) -> tuple[Result | None, str | None]:
    try:
        result = bbbx.solve(problem, **options)
    except Exception as failure:
        return None, f"{type(failure).__name__}: {failure}"
    if result.stopped_by is StoppedBy.INTERRUPT:
        raise KeyboardInterrupt
    if result.stopped_by is not StoppedBy.FINISHED:
        return result, f"stopped by the {result.stopped_by.replace('_', ' ')}"
    return result, "no point and no proof" if result.status is Status.UNKNOWN else None


def _against_the_best(runs: Sequence[Run], maximize: bool, options: Options) -> list[Run]:
    """Fail the runs that finished with less than another run's checked point."""
    values = [_value(run.result, maximize) for run in runs]
    best = min(values)
    if best == math.inf:
        return list(runs)
    rel_gap, abs_gap = (options.get(name) or 0.0 for name in ("rel_gap", "abs_gap"))
    margin = (rel_gap + _SAME) * abs(best) + abs_gap + _SAME / 100
    threshold = best + margin if best > -math.inf else best
    winner = runs[values.index(best)].method
    return [
        run._replace(failure=f"a worse outcome than {winner}")
        if value > threshold and not run.failure
        else run
        for run, value in zip(runs, values, strict=True)
    ]


def _value(result: Result | None, maximize: bool) -> float:
    if result is not None and result.status is Status.UNBOUNDED:
        return -math.inf
    if result is None or result.fun is None:
        return math.inf
    return -result.fun if maximize else result.fun
