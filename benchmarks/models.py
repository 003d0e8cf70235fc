"""Solve models as people first write them, beside SCIP where SCIP can express them.

    python benchmarks/models.py
    python benchmarks/models.py --only d_optimal relu_mlp --no-scip
    python benchmarks/models.py --unseen --no-scip   # those of $BBBX_SHARED/models.py

Each solve has default options and a time limit, and a process of its own in which the kernels are
loaded. Where the start or a corner is feasible, "first" is the time to that incumbent, and "jit"
that of jitting the model's functions and calling them once. Run it on an idle machine. The exit
status is 1 if a model is more than 0.1% from its reference, or lacks a proof that it should have.
"""

import argparse
import importlib.util
import multiprocessing
import runpy
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import models_first
import models_second
import numpy as np
from race_scores import FOLDER

import bbbx

TUNED = models_first.MODELS | models_second.MODELS
UNSEEN_FILE = FOLDER.parent / "models.py"
UNSEEN = runpy.run_path(str(UNSEEN_FILE)) if UNSEEN_FILE.is_file() else {}
MODELS = TUNED | UNSEEN.get("MODELS", {})
REFERENCE = models_first.REFERENCE | models_second.REFERENCE
REFERENCE |= {name: (best, due) for name, (best, _, due) in UNSEEN.get("REFERENCE", {}).items()}
ALLOWED = 1e-3


def warm_up() -> None:
    """Load the kernels of the convex and of the global search, and start XLA."""
    for bend in (jnp.square, jnp.sin):
        problem = bbbx.Problem(
            lambda x, bend=bend: bend(x - 0.3).sum() + 0.1 * x[0] * x[1], bbbx.Integer(0, 9, 3)
        )
        bbbx.solve(problem)


def by_bbbx(name: str, seconds: float) -> tuple[str, float | None, float, float, bool]:
    """The status, value and time; the time to the first point, and whether set-up found it."""
    problem = MODELS[name]()
    warm_up()
    started, messages = time.perf_counter(), []
    result = bbbx.solve(problem, time_limit=seconds, callback=lambda r: messages.append(r.message))
    elapsed = time.perf_counter() - started
    first = next((m for m in result.history if m.fun is not None), None)
    is_simple = bool(messages) and "during set-up" in messages[0]
    return str(result.status), result.fun, elapsed, first.seconds if first else np.nan, is_simple


def by_scip(name: str, seconds: float) -> Any:
    from models_scip import solve_by_scip

    return solve_by_scip(MODELS[name](), seconds)


def jit_seconds(name: str) -> float:
    problem = MODELS[name]()
    warm_up()
    parts = [part for part in (problem.objective, problem.inequalities, problem.equalities) if part]
    x = jax.tree.map(lambda v: np.clip(0.0, v.lower, v.upper), problem.variables)
    started = time.perf_counter()
    with jax.enable_x64():
        jax.block_until_ready(jax.jit(lambda x: [part(x, *problem.args) for part in parts])(x))
    return time.perf_counter() - started


def afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def shortfall(name: str, value: float | None) -> float:
    """By which share a value is worse than the reference."""
    reference, sign = REFERENCE[name][0], -1 if MODELS[name]().maximize else 1
    return np.inf if value is None else sign * (value - reference) / abs(reference)


def cells(name: str, status: str, value: float | None, seconds: float) -> str:
    off = "" if value is None else f"{round(shortfall(name, value), 4) + 0.0:.2%}"
    return f"{status} | {off} | {seconds:.1f} s"


def row(name: str, limit: float, with_scip: bool) -> tuple[str, bool]:
    """A model's line of the table, and whether bbbx has met its targets."""
    status, value, seconds, first, is_simple = afresh(by_bbbx, name, limit)
    ratio = f"{first / afresh(jit_seconds, name):.1f}" if is_simple else ""
    peer = afresh(by_scip, name, limit) if with_scip else None
    theirs = cells(name, *peer) if peer else "| |"
    is_met = shortfall(name, value) <= ALLOWED and (status == "optimal" or not REFERENCE[name][1])
    return f"| {name} | {cells(name, status, value, seconds)} | {ratio} | {theirs} |", is_met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(TUNED), metavar="NAME")
    parser.add_argument("--unseen", action="store_true", help="the models not tuned on")
    parser.add_argument("--time-limit", type=float, default=10.0)
    parser.add_argument("--no-scip", action="store_true")
    parser.add_argument("--jobs", type=int, default=1, help="models at a time (default 1)")
    options = parser.parse_args()
    if options.unseen:
        if not UNSEEN:
            parser.error(f"there is no {UNSEEN_FILE}")
        options.only = list(UNSEEN["MODELS"])
    with_scip = not options.no_scip and importlib.util.find_spec("pyscipopt") is not None

    print("| model | bbbx | off by | time | first ÷ jit | SCIP | off by | time |")
    print("|---|---|---:|---:|---:|---|---:|---:|", flush=True)
    missed = []
    with ThreadPoolExecutor(options.jobs) as pool:
        rows = pool.map(lambda name: row(name, options.time_limit, with_scip), options.only)
        for name, (text, is_met) in zip(options.only, rows, strict=True):
            print(text, flush=True)
            missed += [] if is_met else [name]
    print(f"\nMissed: {', '.join(missed) or 'none'}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
