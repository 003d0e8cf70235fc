"""Nodes per second after set-up, beside another checkout of bbbx.

    python benchmarks/node_rates.py --baseline PATH

The searches are flay04m, from $BBBX_SHARED, and the first 30,000 nodes of integer least-squares
problems of parallel.py. The two checkouts take turns, and each rate is the median of nine runs.
Nothing else should run meanwhile.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from race_scores import FOLDER

ROOT = Path(__file__).resolve().parents[1]
LATTICES = ((20, 6), (22, 4), (24, 1))  # sizes and seeds
RUNS = 9


def serve():
    """For each line that is read, print the rates of the bbbx that this process finds."""
    from parallel import lattice

    import bbbx

    searches = {"flay04m": bbbx.read_nl(FOLDER / "flay04m.nl")}
    searches |= {each.name: each.problem for each in (lattice(*pair) for pair in LATTICES)}
    for _ in sys.stdin:
        rates = {}
        for name, problem in searches.items():
            stats = bbbx.solve(problem, rel_gap=1e-4, node_limit=30_000).stats
            rates[name] = stats.nodes / (stats.seconds - stats.setup_seconds)
        print(json.dumps(rates), flush=True)


def server(checkout):
    path = os.pathsep.join(str(checkout / folder) for folder in ("", "backends", "criteria"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes)


def rates_of(process):
    print(file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit("A checkout has failed."))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=Path, metavar="PATH", required=True)
    baseline = parser.parse_args().baseline.resolve()
    if not (baseline / "bbbx" / "__init__.py").is_file():
        sys.exit(f"{baseline} is not a checkout of bbbx.")
    with server(ROOT) as ours, server(baseline) as theirs:
        _, *runs = [(rates_of(ours), rates_of(theirs)) for _ in range(1 + RUNS)]
    print("| search | nodes/s | baseline | ratio |\n|---|---:|---:|---:|")
    for name in runs[0][0]:
        new, old = (statistics.median(run[side][name] for run in runs) for side in (0, 1))
        print(f"| {name} | {new:,.0f} | {old:,.0f} | {new / old:.2f} |")


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
