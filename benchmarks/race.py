"""Race bbbx against SCIP, Bonmin and SHOT on MINLPLib instances.

    uv run --group peers python benchmarks/race.py --csv race.csv --plot race.png
    python benchmarks/race.py --set medium global --solvers bbbx scip
    python benchmarks/race.py --set convex --solvers bbbx --baseline ../older-checkout

Each run has one process and one thread, a relative gap of 1e-4 and an absolute one of 1e-6, and is
timed from reading the file to the result. Nobody is told that an instance is convex. Bonmin assumes
it and SHOT mostly needs it, so they run on the convex instances only.

"Found" means within 3e-4 of the optimum, and "proved" that the solver also claims a proof in time.
A run that is not proved counts the time limit. The mean is geometric, shifted by 1 s. "Point"
counts the runs that end with a point, however poor. Distances are relative to the optimum, or
absolute where it is below 1, and a missing point or bound is infinitely far.

The instances are in $BBBX_SHARED/minlplib (default ../shared), where race_sets.py puts them. The
exit status is 1 if bbbx gave a false answer.
"""

import argparse
import ast
import contextlib
import csv
import importlib.util
import os
import queue
import sys
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import race_report
from race_scores import FOLDER, Instance, Score, read_index
from race_solvers import BASELINE, CONVEX_ONLY, OURS, SOLVERS, Task
from race_worker import ONE_THREAD, Worker

#: The small set is "convex" and "other" together. Each of the rest is a folder.
SETS = ("small", "convex", "other", "medium", "global", "large")
#: Small instances that between them load bbbx's kernels. The first is convex.
WARM_UP = ("nvs03", "synthes1", "ex1221", "nvs04")


def option(text: str) -> tuple[str, Any]:
    key, value = text.split("=", 1)
    with contextlib.suppress(ValueError, SyntaxError):
        return key, ast.literal_eval(value)
    return key, value


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--baseline", type=Path, metavar="PATH", help="another checkout of bbbx, to race as well")
    add("--set", nargs="+", choices=SETS, help="the default is small: convex and other")
    add(
        "--instances",
        nargs="+",
        metavar="NAME",
        help="only these, from any set unless one is given",
    )
    add("--time-limit", type=float, default=10.0, metavar="S", help="for each run (default 10)")
    add("--jobs", type=int, default=1, metavar="N", help="runs at once (default 1)")
    add("--no-flag", action="store_true", help="no effect: nobody is told of convexity")
    add("--options", nargs="+", type=option, default=[], metavar="K=V", help="for bbbx.solve")
    add("--csv", type=Path, metavar="FILE", help="write each run here")
    add("--plot", type=Path, metavar="FILE", help="draw the performance profile here")
    return parser


def chosen_instances(names: list[str] | None, sets: list[str] | None) -> list[Instance]:
    """A name that is in several of the sets stands for the first such instance."""
    folder, instances = FOLDER.resolve(), []
    for name in sets or (SETS if names else ["small"]):
        is_small = name in ("small", "convex", "other")
        index = (folder if is_small else folder / name) / "index.csv"
        if not index.is_file():
            sys.exit(f"There is no {index}. Run benchmarks/race_sets.py, or set BBBX_SHARED.")
        listed = read_index(index.parent, None if is_small else name)
        instances += [each for each in listed if name in ("small", each.group)]
    if not names:
        return list(dict.fromkeys(instances))
    known = {each.name: each for each in reversed(instances)}
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"Not in {' or '.join(sets or ['any set'])}: {', '.join(unknown)}.")
    return [known[name] for name in dict.fromkeys(names)]


def entries(instances: list[Instance], solvers: list[str]) -> list[tuple[Instance, str]]:
    """Every solver runs on one instance before the next, so that all see the same machine."""
    pairs = [(instance, solver) for instance in instances for solver in solvers]
    return [(each, solver) for each, solver in pairs if each.convex or solver not in CONVEX_ONLY]


def race(
    pairs: list[tuple[Instance, str]], arguments: argparse.Namespace
) -> Generator[Score, None, None]:
    options = dict(arguments.options)
    warm_up = [Task(FOLDER.resolve() / f"{name}.nl", 1.0, options) for name in WARM_UP]

    def worker(solver: str) -> Worker:
        if solver == BASELINE:
            return Worker("bbbx", warm_up, arguments.baseline.resolve())
        return Worker(solver, warm_up if solver in OURS else warm_up[:1])

    solvers = {solver for _, solver in pairs}
    teams = [{solver: worker(solver) for solver in solvers} for _ in range(arguments.jobs)]
    idle: queue.SimpleQueue[dict[str, Worker]] = queue.SimpleQueue()
    for team in teams:
        idle.put(team)

    def score(instance: Instance, solver: str) -> Score:
        team = idle.get()
        try:
            task = Task(instance.path, arguments.time_limit, options, instance.maximize)
            run = team[solver].run(task)
        finally:
            idle.put(team)
        return Score(instance, solver, run, arguments.time_limit)

    threads = ThreadPoolExecutor(arguments.jobs)
    try:
        runs = [threads.submit(score, *pair) for pair in pairs]
        yield from (run.result() for run in runs)
    finally:
        threads.shutdown(cancel_futures=True)
        for team in teams:
            for member in team.values():
                member.close()


def write_csv(scores: list[Score], path: Path) -> None:
    records = [race_report.record(score) for score in scores]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(records[0]))
        writer.writeheader()
        writer.writerows(records)


def main() -> int:
    arguments = parser().parse_args()
    if arguments.jobs < 1 or not arguments.time_limit > 0:
        sys.exit("--jobs and --time-limit must be positive.")
    modules = [SOLVERS[name][0] for name in arguments.solvers]
    for module in modules + ["matplotlib"] * bool(arguments.plot):
        if importlib.util.find_spec(module) is None:
            sys.exit(f"{module} is not installed. Run: uv sync --group peers")
    if arguments.baseline and not (arguments.baseline / "bbbx" / "__init__.py").is_file():
        sys.exit(f"{arguments.baseline} is not a checkout of bbbx.")
    solvers = [*dict.fromkeys(arguments.solvers), *[BASELINE] * bool(arguments.baseline)]
    if not (instances := chosen_instances(arguments.instances, arguments.set)):
        sys.exit("The index of these sets lists no instance.")
    for path in [*(each.path for each in instances), *(FOLDER / f"{name}.nl" for name in WARM_UP)]:
        if not path.is_file():
            sys.exit(f"The race needs {path}. Run benchmarks/race_sets.py with that file at hand.")
    if not (pairs := entries(instances, solvers)):
        sys.exit("Bonmin and SHOT run on convex instances only, and none of these is one.")
    os.environ.update(ONE_THREAD)

    print(race_report.HEADING, flush=True)
    scores = []
    with contextlib.closing(race(pairs, arguments)) as runs:
        for score in runs:
            scores.append(score)
            print(race_report.row(score), flush=True)
            if arguments.csv:
                write_csv(scores, arguments.csv)
    print(*race_report.summary(scores), sep="\n")
    if arguments.plot:
        race_report.plot_profile(scores, arguments.plot)
    return int(any(score.fault for score in scores if score.solver == "bbbx"))


if __name__ == "__main__":
    sys.exit(main())
