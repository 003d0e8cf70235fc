"""Nodes per second after set-up, beside another checkout of bbbx.

    python benchmarks/node_rates.py --baseline PATH

The searches are flay04m, from $BBBX_SHARED, and the first 30,000 nodes of integer least-squares
problems of parallel.py. The two checkouts take turns at each, nine times. The rates are medians,
and the ratio is the median of the nine pairs'. Nothing else should run meanwhile.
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
    """For each number that is read, print that search's name and rate in this process's bbbx."""
    from parallel import lattice

    import bbbx

    searches = [("flay04m", bbbx.read_nl(FOLDER / "flay04m.nl"))]
    searches += [lattice(*pair)[:2] for pair in LATTICES]
    for line in sys.stdin:
        name, problem = searches[int(line)]
        stats = bbbx.solve(problem, rel_gap=1e-4, node_limit=30_000).stats
        print(json.dumps([name, stats.nodes / (stats.seconds - stats.setup_seconds)]), flush=True)


def server(checkout):
    path = os.pathsep.join(str(checkout / folder) for folder in ("", "backends", "criteria"))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes)


def rate_of(process, search):
    print(search, file=process.stdin, flush=True)
    return json.loads(process.stdout.readline() or sys.exit("A checkout has failed."))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--baseline", type=Path, metavar="PATH", required=True)
    baseline = parser.parse_args().baseline.resolve()
    if not (baseline / "bbbx" / "__init__.py").is_file():
        sys.exit(f"{baseline} is not a checkout of bbbx.")
    print("| search | nodes/s | baseline | ratio |\n|---|---:|---:|---:|")
    with server(ROOT) as ours, server(baseline) as theirs:
        for search in range(1 + len(LATTICES)):
            _, *runs = [
                (*rate_of(ours, search), rate_of(theirs, search)[1]) for _ in range(1 + RUNS)
            ]
            names, new, old = zip(*runs, strict=True)
            ratio = statistics.median(a / b for a, b in zip(new, old, strict=True))
            new, old = statistics.median(new), statistics.median(old)
            print(f"| {names[0]} | {new:,.0f} | {old:,.0f} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
