"""The first solve after an install: a new process, an empty cache, and the wall clock.

    python benchmarks/first_run.py [--baseline PATH] [--cases readme convex global]

`readme` is the README's example. `convex` needs branching and cuts, and `global` is not convex;
both are read from $BBBX_SHARED by the command line. The checkouts take turns. The times are
medians, and so is the ratio, of each pair's. Nothing else should run meanwhile.
"""

import argparse
import compileall
import os
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from race_scores import FOLDER

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
CASES = {
    "readme": ["-c", EXAMPLE],
    "convex": ["-m", "bbbx", "solve", FOLDER.resolve() / "flay04m.nl"],
    "global": ["-m", "bbbx", "solve", FOLDER.resolve() / "global" / "ex5_4_2.nl"],
}


def cpu_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def first_run(checkout, arguments):
    """The seconds on the wall clock, and those of all processes on a core."""
    path = os.pathsep.join(str(checkout / folder) for folder in ("", "backends", "criteria"))
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": path}
        command = [sys.executable, *arguments]
        started, used = time.perf_counter(), cpu_seconds()
        run = subprocess.run(command, cwd=empty, env=environment, capture_output=True, text=True)
        seconds = time.perf_counter() - started, cpu_seconds() - used
    if run.returncode:
        sys.exit(f"{checkout} failed:\n{run.stderr}")
    return seconds


def medians(times):
    wall, cpu = map(statistics.median, zip(*times, strict=True))
    return f"{wall:.1f} s ({cpu:.1f} s of CPU)"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--baseline", type=Path, metavar="PATH", help="another checkout of bbbx, to time as well")
    add("--cases", nargs="+", choices=CASES, default=list(CASES))
    add("--runs", type=int, default=3, help="of each case (default 3)")
    options = parser.parse_args()
    if options.baseline and not (options.baseline / "bbbx" / "__init__.py").is_file():
        sys.exit(f"{options.baseline} is not a checkout of bbbx.")
    checkouts = [ROOT, options.baseline.resolve()] if options.baseline else [ROOT]
    for checkout in checkouts:  # pip leaves bytecode
        for folder in ("bbbx", "backends", "criteria"):
            compileall.compile_dir(checkout / folder, quiet=1)
    for name in options.cases:
        runs = [[first_run(each, CASES[name]) for each in checkouts] for _ in range(options.runs)]
        line = f"{name}: " + " ÷ ".join(map(medians, zip(*runs, strict=True)))
        if options.baseline:
            ratios = [ours[0] / theirs[0] for ours, theirs in runs]
            line += f" for the baseline = {statistics.median(ratios):.2f}"
            line += f", from {min(ratios):.2f} to {max(ratios):.2f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
