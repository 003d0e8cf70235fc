"""Kill searches with SIGKILL at random moments, resume them, and compare with enumeration.

    python benchmarks/kill_resume.py                  # 20 tries serial, and 20 with two workers
    python benchmarks/kill_resume.py --tries 3 --workers 2

Each try asks for the 25 best points, so that a wing lost anywhere would show. The killed processes
save after every few nodes, so that a kill can fall in the middle of a write. The exit status is 1
if a try fails.
"""

import argparse
import itertools
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import bbbx
from bbbx.checkpoint import _checkpoint
from bbbx_criteria import nearest_half

SIZE, TOP, KEEP = 8, 3, 25
LONGEST_LIFE = 0.5  # seconds from the moment at which all of a victim's processes search


def misfit(seed: int) -> Any:
    """Integer least squares with fewer equations than variables, for NumPy and JAX alike."""
    chance = np.random.default_rng(seed)
    matrix, centre = chance.normal(0, 6, (SIZE, 4)), chance.uniform(1, 2, SIZE)
    return lambda x: (((x - centre) @ matrix) ** 2).sum(-1) + 0.05 * ((x - centre) ** 2).sum(-1)


def solve(seed: int, **options: Any) -> bbbx.Result:
    problem = bbbx.Problem(misfit(seed), bbbx.Integer(0, TOP, shape=SIZE))
    return bbbx.solve(problem, keep=KEEP, **options)


def be_victim(seed: int, workers: int, file: Path) -> None:
    """Search slowly enough to be killed, and say on stdout when the last process is under way."""
    caller, under_way, calls = os.getpid(), file.with_suffix(f".{os.getpid()}"), [0]

    def criterion(node: bbbx.Node) -> bbbx.Branch:
        calls[0] += 1
        if calls[0] == 10 and (workers == 1 or os.getpid() != caller):
            under_way.touch()
            print("under way", flush=True)
        waits_for_workers = workers > 1 and os.getpid() == caller and not under_way.exists()
        time.sleep(0.15 if waits_for_workers else 0.015)
        return nearest_half(node)

    _checkpoint.SAVE_SECONDS = 0.0
    solve(seed, checkpoint=file, workers=workers, criterion=criterion)


def kill_one(seed: int, workers: int, file: Path, chance: random.Random) -> bool:
    """Return whether the victim was still searching. Its workers must end by themselves."""
    command = [sys.executable, __file__, "--victim", str(seed), str(workers), str(file)]
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as victim:
        assert victim.stdout is not None
        victim.stdout.readline()
        time.sleep(chance.uniform(0, LONGEST_LIFE))
        victim.kill()
        _, errors = victim.communicate(timeout=120)  # until no worker holds the pipes
    if victim.returncode > 0:
        raise RuntimeError(errors)
    return victim.returncode < 0


def one_try(seed: int, workers: int, kills: int) -> bool:
    points = np.array(list(itertools.product(range(TOP + 1), repeat=SIZE)), float)
    expected, chance = np.sort(misfit(seed)(points))[:KEEP], random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "search.json")
        killed = sum(kill_one(seed, workers, file, chance) for _ in range(kills))
        before = solve(seed, checkpoint=file, node_limit=0)
        resumed = solve(seed, checkpoint=file, workers=workers)
    agrees = all(
        result.status == "optimal"
        and np.allclose([point.fun for point in result.solutions], expected, rtol=1e-5, atol=0)
        for result in (resumed, solve(seed))
    )
    cut_short = killed > 0 and 0 < before.stats.nodes < resumed.stats.nodes
    verdict = "WRONG" if not agrees else "right" if cut_short else "NOT KILLED ON THE WAY"
    print(
        f"workers {workers}, seed {seed}: {killed} kill(s), resumed at node {before.stats.nodes} "
        f"of {resumed.stats.nodes}, optimum {resumed.fun:.8g}: {verdict}",
        flush=True,
    )
    return agrees and cut_short


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tries", type=int, default=20)
    parser.add_argument("--kills", type=int, default=2, help="in each try")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--victim", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.victim:
        seed, workers, file = options.victim
        be_victim(int(seed), int(workers), Path(file))
        return 0
    passed = {
        workers: sum(one_try(seed, workers, options.kills) for seed in range(options.tries))
        for workers in options.workers
    }
    for workers, count in passed.items():
        print(f"workers {workers}: {count} of {options.tries} tries reached the optimum")
    return int(min(passed.values()) < options.tries)


if __name__ == "__main__":
    sys.exit(main())
