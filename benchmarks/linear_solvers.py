"""Time bbbx's simplex method against HiGHS on the global search's linear programs.

    uv run --group peers python benchmarks/linear_solvers.py [INSTANCE ...]

Both solve each program of the same search from the same basis. HiGHS is timed from `passModel` to
the end of `run`, without the Python that gathers its arrays and converts its basis. Programs that
it refuses or does not finish are left out.
"""

import statistics
import sys
import time
from unittest import mock

import highspy
import numpy as np
from race import FOLDER

import bbbx
from bbbx.lp import _relaxation
from bbbx.lp._program import row_count

INSTANCES = ("ex7_2_4", "himmel16", "kall_circles_c6b", "wastewater05m1", "gsg_0001", "blend721")
NODES = 300


def statuses(basic, lower, upper):
    kinds = highspy.HighsBasisStatus
    nearer = np.where(-lower <= upper, kinds.kLower, kinds.kUpper)
    return np.where(basic, kinds.kBasic, nearer).tolist()


def seconds_in_highs(highs, program, rows):
    """The columns are measured from the last point, and all is scaled by bbbx's units."""
    start, unit, x = program.start[: rows + 1], program.unit, program.x
    index, value = program.index[: start[-1]], program.value[: start[-1]]
    row = np.repeat(np.arange(rows), np.diff(start))
    activity, scaled = np.bincount(row, value * x[index], rows), value * unit[index]
    largest = np.full(rows, 1e-12)
    np.maximum.at(largest, row, np.abs(scaled))
    box = (program.lower - x) / unit, (program.upper - x) / unit
    sides = [(side[:rows] - activity) / largest for side in (program.row_lower, program.row_upper)]

    lp, basis = highspy.HighsLp(), highspy.HighsBasis()
    matrix, cost = lp.a_matrix_, program.cost * unit
    lp.num_col_, lp.num_row_ = matrix.num_col_, matrix.num_row_ = len(x), rows
    lp.col_cost_ = cost / np.abs(cost).max()
    (lp.col_lower_, lp.col_upper_), (lp.row_lower_, lp.row_upper_) = box, sides
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = start, index, scaled / largest[row]
    basis.col_status = statuses(program.basic, *box)
    basis.row_status = statuses(program.row_basic[:rows], *sides)
    basis.alien = bool(program.basic.sum() + program.row_basic[:rows].sum() != rows)
    started = time.perf_counter()
    highs.passModel(lp)
    highs.setBasis(basis)
    highs.run()
    seconds, kinds = time.perf_counter() - started, highspy.HighsModelStatus
    return seconds if highs.getModelStatus() in (kinds.kOptimal, kinds.kInfeasible) else None


def compare(name):
    highs, times, make = highspy.Highs(), [], _relaxation.linear_solver
    for option, value in (("output_flag", False), ("presolve", "off"), ("threads", 1)):
        highs.setOptionValue(option, value)

    def both(program):
        solve = make(program)

        def solve_twice(cutoff, limit):
            theirs = seconds_in_highs(highs, program, row_count(program))
            started = time.perf_counter()
            answer = solve(np.inf, 100_000)  # to the end, as HiGHS does
            if theirs is not None:
                times.append((time.perf_counter() - started, theirs))
            return answer

        return solve_twice

    with mock.patch.object(_relaxation, "linear_solver", both):
        bbbx.solve(bbbx.read_nl(FOLDER / "global" / f"{name}.nl"), node_limit=NODES)
    ours, theirs = (1e3 * statistics.mean(column) for column in zip(*times[1:], strict=True))
    print(f"| {name} | {len(times):,} | {ours:.2f} ms | {theirs:.2f} ms | {ours / theirs:.2f} |")
    return ours / theirs


if __name__ == "__main__":
    print("| instance | programs | bbbx | HiGHS | ratio |\n|---|---:|---:|---:|---:|")
    ratios = [compare(name) for name in sys.argv[1:] or INSTANCES]
    print(f"\nGeometric mean: {statistics.geometric_mean(ratios):.2f}")
