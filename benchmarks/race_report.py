"""The race's rows, tables and performance profile."""

import dataclasses
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from race_scores import Score, shifted_mean
from race_solvers import BASELINE, OURS

_ROW = "{:<24} {:<9}{:<15}{:>15}{:>8}{:>10}{:>9}{:>8}{:>10}  {}"
HEADING = _ROW.format(
    *("instance", "solver", "status", "value", "time", "nodes", "nodes/s", "set-up", "violation"),
    "verdict",
)
_FEWEST_NODES = 100  # for a node rate to be compared

#: For each solver, its scores in the order of the instances.
Table = dict[str, list[Score]]


def row(score: Score) -> str:
    run = score.run
    numbers = (
        *((run.value, ".9g"), (run.seconds, ".2f"), (run.nodes, "d"), (run.node_rate, ".0f")),
        *((run.setup_seconds, ".3f"), (run.violation, ".0e")),
    )
    cells = ("-" if number is None else format(number, form) for number, form in numbers)
    return _ROW.format(score.instance.name, score.solver, run.status[:14], *cells, _verdict(score))


def _verdict(score: Score) -> str:
    if score.fault:
        return f"FALSE: {score.fault}"
    if score.found:
        return "proved" if score.proved else "found"
    return f"missed {score.instance.optimum:.9g}"


def record(score: Score) -> dict[str, Any]:
    """A score as a row of the CSV file."""
    instance = score.instance
    return {
        "instance": instance.name,
        "set": instance.group,
        "optimum": instance.optimum,
        "solver": score.solver,
        **dataclasses.asdict(score.run),
        "node_rate": score.run.node_rate,
        "found": score.found,
        "proved": score.proved,
        "false": score.fault,
    }


def _sets(scores: Sequence[Score]) -> dict[str, Table]:
    sets: dict[str, Table] = {}
    for score in scores:
        sets.setdefault(score.instance.group, {}).setdefault(score.solver, []).append(score)
    return sets


def _mean(scores: Sequence[Score]) -> float:
    return shifted_mean(score.seconds for score in scores)


def _proved(scores: Sequence[Score]) -> int:
    return sum(score.proved for score in scores)


def _found(scores: Sequence[Score]) -> int:
    return sum(score.found for score in scores)


def _points(scores: Sequence[Score]) -> int:
    return sum(score.has_point for score in scores)


def _best_peer(table: Table) -> Table:
    """If there are several peers: on each instance the quickest proof, or else the nearest point.

    So it has found an instance if any peer has.
    """
    peers = [scores for solver, scores in table.items() if solver not in OURS]
    best: dict[str, Score] = {}
    for score in sorted(
        itertools.chain(*peers), key=lambda score: (score.seconds, score.distance(score.run.value))
    ):
        best.setdefault(score.instance.name, score)
    return {"the best peer": list(best.values())} if len(peers) > 1 else {}


def summary(scores: Sequence[Score]) -> Iterator[str]:
    """A table for each set, and then the runs of bbbx that went wrong."""
    for name, table in _sets(scores).items():
        rows = table | _best_peer(table)
        yield f"\n{name:<16}{'runs':>6}{'proved':>8}{'found':>8}{'point':>8}{'mean':>10}"
        for solver, own in rows.items():
            counts = "".join(f"{count(own):>8}" for count in (_proved, _found, _points))
            yield f"{solver:<16}{len(own):>6}{counts}{_mean(own):>8.2f} s"
        if "bbbx" in rows:
            yield from _comparisons(rows)
        if "bbbx" in rows and "scip" in rows:
            yield from _distances(rows)
    if ours := [score for score in scores if score.solver == "bbbx"]:
        yield f"\nfalse answers of bbbx: {sum(bool(score.fault) for score in ours)}"
        yield from (row(score) for score in ours if score.fault or score.run.status == "killed")


def _comparisons(rows: Table) -> Iterator[str]:
    ours = rows["bbbx"]
    for solver, theirs in rows.items():
        if solver != "bbbx" and len(theirs) == len(ours):
            ratio = _mean(ours) / _mean(theirs)
            proved, found = _proved(ours) - _proved(theirs), _found(ours) - _found(theirs)
            yield f"bbbx against {solver}: mean × {ratio:.2f}, proved {proved:+}, found {found:+}"
    for one, other in zip(ours, rows.get(BASELINE, []), strict=False):
        if one.proved != other.proved:
            yield f"only {one.solver if one.proved else other.solver} proved {one.instance.name}"
    if setups := [score.run.setup_seconds for score in ours if score.run.setup_seconds]:
        yield f"bbbx's median set-up: {statistics.median(setups):.3f} s"
    if ratios := list(_rate_ratios(ours, rows.get("bonmin", []))):
        yield (
            f"bbbx's nodes/s ÷ Bonmin's: {statistics.median(ratios):.1f}, the median of "
            f"{len(ratios)} with at least {_FEWEST_NODES} nodes in both"
        )
    if convex := [score for score in ours if score.instance.convex]:
        yield f"bbbx proved convex: {sum(bool(s.run.convex) for s in convex)} of {len(convex)}"


def _distances(rows: Table) -> Iterator[str]:
    """What a user is left with where neither bbbx nor SCIP has a proof."""
    proved = {score.instance for score in rows["bbbx"] + rows["scip"] if score.proved}
    if count := len(rows["bbbx"]) - len(proved):
        yield f"median distance from the optimum, on the {count} that neither bbbx nor scip proved:"
        for solver in filter(rows.__contains__, (*OURS, "scip")):
            unproved = [score for score in rows[solver] if score.instance not in proved]
            point = statistics.median(score.distance(score.run.value) for score in unproved)
            bound = statistics.median(score.distance(score.run.bound) for score in unproved)
            yield f"  {solver:<14}point {point:>8.2%}   bound {bound:>8.2%}"


def _rate_ratios(ours: list[Score], theirs: list[Score]) -> Iterator[float]:
    convex = [score for score in ours if score.instance.convex]
    for one, other in zip(convex, theirs, strict=False):
        nodes = min(one.run.nodes or 0, other.run.nodes or 0)
        if nodes >= _FEWEST_NODES and one.run.node_rate and other.run.node_rate:
            yield one.run.node_rate / other.run.node_rate


def plot_profile(scores: Sequence[Score], path: Path) -> None:
    """Dolan and Moré's profile: the share proved within each factor of the fastest solver."""
    from matplotlib.figure import Figure

    import bbbx.plot

    sets = _sets(scores)
    figure = Figure(figsize=(5 * len(sets), 4), layout="constrained")
    for place, (name, table) in enumerate(sets.items(), start=1):
        # A solver that ran on only a part of the set has no profile.
        size = max(map(len, table.values()))
        shown = [solver for solver in table if len(table[solver]) == size]
        times = [
            [score.seconds if score.proved else math.nan for score in rivals]
            for rivals in zip(*(table[solver] for solver in shown), strict=True)
        ]
        axes = figure.add_subplot(1, len(sets), place)
        bbbx.plot.profile(times, shown, ax=axes)
        axes.set_title(f"{name} ({len(times)})")
    figure.savefig(path, dpi=150)
