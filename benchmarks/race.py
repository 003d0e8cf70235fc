"""Race bbbx against SCIP, Bonmin and SHOT on MINLPLib instances.

    uv run --group peers python benchmarks/race.py --csv race.csv --plot race.png
    python benchmarks/race.py --instances batch du-opt flay04m slay04m --solvers bbbx bonmin

Each run has one process and one thread, a relative gap of 1e-4, and is timed from reading the file
to the result. "Found" means within 3e-4 of the optimum, and "solved" that the search also ended by
itself in time. Anything else counts the time limit. Nodes per second leave out set-up.

The instances are in $BBBX_SHARED/minlplib (default ../shared). The exit status is 1 if bbbx gave
a false answer.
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
from race_scores import Instance, Score, read_index
from race_solvers import SOLVERS, Task
from race_worker import ONE_THREAD, Worker

FOLDER = Path(os.environ.get("BBBX_SHARED", Path(__file__).parents[2] / "shared")) / "minlplib"
#: Small instances, and whether to declare them convex, that between them load bbbx's kernels.
WARM_UP = {"nvs03": True, "synthes1": False, "ex1221": False, "nvs04": False}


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
    add("--instances", nargs="+", metavar="NAME", help="only these, which may be in large/")
    add("--set", choices=["convex", "other"], help="only this half")
    add("--time-limit", type=float, default=10.0, metavar="S", help="for each run (default 10)")
    add("--jobs", type=int, default=1, metavar="N", help="runs at once (default 1)")
    add("--no-flag", action="store_true", help="have bbbx prove convexity itself")
    add("--options", nargs="+", type=option, default=[], metavar="K=V", help="for bbbx.solve")
    add("--csv", type=Path, metavar="FILE", help="write each run here")
    add("--plot", type=Path, metavar="FILE", help="draw the performance profile here")
    return parser


def chosen_instances(names: list[str] | None, half: str | None) -> list[Instance]:
    if not FOLDER.is_dir():
        sys.exit(f"There are no instances at {FOLDER}. Set BBBX_SHARED.")
    instances = read_index(FOLDER.resolve())
    if names:
        known = {each.name: each for each in instances + read_index(FOLDER.resolve() / "large")}
        if unknown := [name for name in names if name not in known]:
            sys.exit(f"Not in the index of {FOLDER}: {', '.join(unknown)}.")
        instances = [known[name] for name in dict.fromkeys(names)]
    return [each for each in instances if half in (None, "convex" if each.convex else "other")]


def race(instances: list[Instance], arguments: argparse.Namespace) -> Generator[Score, None, None]:
    """Run every solver on one instance before the next, so that all see the same machine."""
    options = dict(arguments.options)
    warm_up = [
        Task(FOLDER.resolve() / f"{n}.nl", flag, 1.0, options) for n, flag in WARM_UP.items()
    ]
    teams = [
        {
            name: Worker(name, warm_up if name == "bbbx" else warm_up[:1])
            for name in arguments.solvers
        }
        for _ in range(arguments.jobs)
    ]
    idle: queue.SimpleQueue[dict[str, Worker]] = queue.SimpleQueue()
    for team in teams:
        idle.put(team)

    def score(instance: Instance, solver: str) -> Score:
        convex = instance.convex and not arguments.no_flag
        team = idle.get()
        try:
            run = team[solver].run(Task(instance.path, convex, arguments.time_limit, options))
        finally:
            idle.put(team)
        return Score(instance, solver, run, arguments.time_limit)

    threads = ThreadPoolExecutor(arguments.jobs)
    try:
        runs = [threads.submit(score, each, solver) for each in instances for solver in teams[0]]
        yield from (run.result() for run in runs)
    finally:
        threads.shutdown(cancel_futures=True)
        for team in teams:
            for worker in team.values():
                worker.close()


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
    instances = chosen_instances(arguments.instances, arguments.set)
    if not instances:
        sys.exit(f"None of these instances is in the set '{arguments.set}'.")
    os.environ.update(ONE_THREAD)

    print(race_report.HEADING, flush=True)
    scores = []
    with contextlib.closing(race(instances, arguments)) as runs:
        for score in runs:
            scores.append(score)
            print(race_report.row(score), flush=True)
            if arguments.csv:
                write_csv(scores, arguments.csv)
    print(*race_report.summary(scores, flagged=not arguments.no_flag), sep="\n")
    if arguments.plot:
        race_report.plot_profile(scores, arguments.plot)
    return int(any(score.fault for score in scores))


if __name__ == "__main__":
    sys.exit(main())
