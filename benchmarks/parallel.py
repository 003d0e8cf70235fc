"""Time searches of 10 s or more with one worker and with two.

    python benchmarks/parallel.py                                  # instances of MINLPLib
    python benchmarks/parallel.py --lattice                        # integer least squares
    python benchmarks/parallel.py --global                         # problems that are not convex

Candidates are tried in a fixed order, and chosen by their serial time alone. Each time is that of
one call of `solve`, so it includes starting and ending the workers. A shared tree differs from run
to run, so the median of three is taken. Run it on an idle machine. The exit status is 1 if too few
searches qualify, an answer differs or the target is missed.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from race_scores import FOLDER

import bbbx

TARGET = 1.6
#: The instances of the race that need about 10 to 60 s on the machine of docs/benchmarks.md.
CONVEX = "flay05h fo7 fo8 no7_ar4_1 o7_ar25_1 p_ball_30b_7p_2d_m sssd16-07 sssd20-08"
NOT_CONVEX = "autocorr_bern20-10 edgecross10-070 eniplac graphpart_clique-30 wastepaper4"
INSTANCES = (*CONVEX.split(), *NOT_CONVEX.split())


class Candidate(NamedTuple):
    name: str
    problem: bbbx.Problem
    options: dict[str, Any]


def lattice(size: int, seed: int) -> Candidate:
    """Integer least squares with half as many equations as variables."""
    chance = np.random.default_rng(seed)
    matrix, centre = chance.normal(0, 3, (size, size // 2)), chance.uniform(1, 3, size)
    problem = bbbx.Problem(
        lambda x: (((x - centre) @ matrix) ** 2).sum() + 0.5 * ((x - centre) ** 2).sum(),
        bbbx.Integer(0, 4, shape=size),
    )
    return Candidate(f"lattice {size}, seed {seed}", problem, {})


def library_ladders(names: list[str]) -> Iterator[Iterator[Candidate]]:
    """With the gaps of the race."""
    for name in names:
        problem = bbbx.read_nl(next(FOLDER.rglob(f"{name}.nl"), None) or FOLDER / f"{name}.nl")
        yield iter([Candidate(name, problem, {"rel_gap": 1e-4, "abs_gap": 1e-6})])


def lattice_ladders(first_seed: int) -> Iterator[Iterator[Candidate]]:
    """Series of ever longer searches. The first of each that is long enough is used."""
    for seed in range(first_seed, first_seed + 20):
        yield (lattice(size, seed) for size in range(20, 60, 2))


def waves(size: int, seed: int) -> Candidate:
    """A quadratic with curvatures of both signs, and waves, over a box."""
    chance = np.random.default_rng(seed)
    matrix, phase = chance.normal(size=(size, size)), chance.uniform(0, 6, size)
    problem = bbbx.Problem(
        lambda x: x @ matrix @ x / size + (x**2 + jnp.sin(3 * x + phase)).sum(),
        bbbx.Real(-2, 2, shape=size),
    )
    return Candidate(f"waves {size}, seed {seed}", problem, {})


def global_ladders(first_seed: int) -> Iterator[Iterator[Candidate]]:
    for seed in range(first_seed, first_seed + 20):
        yield (waves(size, seed) for size in range(9, 60))


def timed(candidate: Candidate, **options: Any) -> tuple[bbbx.Result, float]:
    """Without `prove`, a global search would stop on its budget."""
    started = time.perf_counter()
    result = bbbx.solve(candidate.problem, prove=True, **candidate.options, **options)
    return result, time.perf_counter() - started


def first_long_one(
    ladder: Iterator[Candidate], least: float, most: float
) -> tuple[Candidate, bbbx.Result, float] | None:
    for candidate in ladder:
        timed(candidate, node_limit=200)  # traces the problem and loads the kernels
        # The last quarter of a time limit may go to the bound, so that must lie beyond `most`.
        result, seconds = timed(candidate, time_limit=most / 0.75)
        if result.status == "optimal" and least <= seconds <= most:
            return candidate, result, seconds
        print(f"  not used: {candidate.name}, {result.status} in {seconds:.1f} s", file=sys.stderr)
        if result.status != "optimal":
            break
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=5, help="the fewest searches to time")
    parser.add_argument("--least", type=float, default=10.0, help="serial seconds")
    parser.add_argument("--most", type=float, default=60.0, help="serial seconds")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--instances", nargs="*", default=INSTANCES)
    parser.add_argument("--first-seed", type=int, default=0, help="of the generated problems")
    parser.add_argument("--global", dest="is_global", action="store_true", help="global searches")
    parser.add_argument("--lattice", action="store_true", help="generated convex searches")
    options = parser.parse_args()

    print(f"| search | 1 worker | nodes | {options.workers} workers | nodes | speed-up |")
    print("|---|---:|---:|---:|---:|---:|", flush=True)
    speed_ups: list[float] = []
    ladders = library_ladders(options.instances)
    if generated := options.is_global or options.lattice:
        ladders = (global_ladders if options.is_global else lattice_ladders)(options.first_seed)
    for ladder in ladders:
        if not (found := first_long_one(ladder, options.least, options.most)):
            continue
        candidate, serial, alone = found
        runs = [timed(candidate, workers=options.workers) for _ in range(3)]
        for shared, _ in runs:
            if shared.status != "optimal" or not np.isclose(
                shared.fun, serial.fun, rtol=2 * candidate.options.get("rel_gap", 1e-6)
            ):
                print(f"{candidate.name}: the answers differ.\n{serial}\n{shared}")
                return 1
        shared, together = sorted(runs, key=lambda run: run[1])[1]
        speed_ups.append(alone / together)
        print(
            f"| {candidate.name} | {alone:.1f} s | {serial.stats.nodes:,} | {together:.1f} s "
            f"| {shared.stats.nodes:,} | {speed_ups[-1]:.2f} |",
            flush=True,
        )
        if generated and len(speed_ups) == options.count:
            break
    mean = statistics.geometric_mean(speed_ups) if speed_ups else 0.0
    print(f"\nGeometric mean of {len(speed_ups)}: {mean:.2f} (target {TARGET})")
    return int(len(speed_ups) < options.count or mean < TARGET)


if __name__ == "__main__":
    sys.exit(main())
