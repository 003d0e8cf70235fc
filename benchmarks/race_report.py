"""The race's rows, table, targets and performance profile."""

import dataclasses
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from race_scores import Score, shifted_mean

_ROW = "{:<24} {:<7}{:<15}{:>15}{:>8}{:>10}{:>9}{:>8}{:>10}  {}"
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
        return "solved" if score.solved else "found"
    return f"missed {score.instance.optimum:.9g}"


def record(score: Score) -> dict[str, Any]:
    """A score as a row of the CSV file."""
    instance = score.instance
    return {
        "instance": instance.name,
        "set": "convex" if instance.convex else "other",
        "optimum": instance.optimum,
        "solver": score.solver,
        **dataclasses.asdict(score.run),
        "node_rate": score.run.node_rate,
        "found": score.found,
        "solved": score.solved,
        "false": score.fault,
    }


def _sets(scores: Sequence[Score]) -> dict[str, Table]:
    sets: dict[str, Table] = {}
    for score in sorted(scores, key=lambda score: (not score.instance.convex, score.instance.name)):
        table = sets.setdefault("convex" if score.instance.convex else "other", {})
        table.setdefault(score.solver, []).append(score)
    return sets


def _mean(scores: Sequence[Score]) -> float:
    return shifted_mean(score.seconds for score in scores)


def _solved(scores: Sequence[Score]) -> int:
    return sum(score.solved for score in scores)


def _found(scores: Sequence[Score]) -> int:
    return sum(score.found for score in scores)


def _peers(table: Table) -> Table:
    return {solver: scores for solver, scores in table.items() if solver != "bbbx"}


def summary(scores: Sequence[Score], flagged: bool) -> Iterator[str]:
    """The table, and the targets that these scores bear on."""
    sets = _sets(scores)
    for name, table in sets.items():
        rows = dict(table)
        if len(peers := _peers(table)) > 1:
            rows["best peer on each"] = [
                min(rivals, key=lambda score: (score.seconds, not score.found))
                for rivals in zip(*peers.values(), strict=True)
            ]
        title = f"{name} ({len(next(iter(table.values())))})"
        yield f"\n{title:<20}{'solved':>8}{'found':>8}{'mean':>10}"
        for solver, own in rows.items():
            yield f"{solver:<20}{_solved(own):>8}{_found(own):>8}{_mean(own):>8.2f} s"
    if ours := [score for score in scores if score.solver == "bbbx"]:
        yield f"\n{'figure':<68}{'measured':>12}   target"
        for figure, measured, target in _targets(sets, ours, flagged):
            yield f"{figure:<68}{measured:>12}   {target}"
        yield from (row(score) for score in ours if score.fault or score.run.status == "killed")


def _targets(
    sets: dict[str, Table], ours: list[Score], flagged: bool
) -> Iterator[tuple[str, str, str]]:
    if convex := sets.get("convex"):
        yield from _convex_targets(convex, flagged)
    if other := sets.get("other"):
        if "bonmin" in other:
            ratio = _mean(other["bbbx"]) / _mean(other["bonmin"])
            yield "other mean time ÷ Bonmin's", f"{ratio:.2f}", "≤ 1"
        found = f"{_found(other['bbbx'])} of {len(other['bbbx'])}"
        yield "other optima found", found, "≥ 42 of 53"
    yield "false answers", str(sum(bool(score.fault) for score in ours)), "0"
    if setups := [score.run.setup_seconds for score in ours if score.run.setup_seconds]:
        yield "median set-up", f"{statistics.median(setups):.3f} s", "≤ 0.25 s"


def _convex_targets(table: Table, flagged: bool) -> Iterator[tuple[str, str, str]]:
    ours = table["bbbx"]
    if "bonmin" in table:
        yield "convex mean time ÷ Bonmin's", f"{_mean(ours) / _mean(table['bonmin']):.2f}", "≤ 0.5"
    if peers := _peers(table):
        best = min(peers, key=lambda solver: _mean(peers[solver]))
        ratio = _mean(ours) / _mean(peers[best])
        yield f"convex mean time ÷ the best peer's ({best})", f"{ratio:.2f}", "≤ 1"
    if "scip" in table:
        yield "convex instances solved", str(_solved(ours)), f"≥ {_solved(table['scip'])} (SCIP)"
    if ratios := list(_rate_ratios(ours, table.get("bonmin", []))):
        figure = f"nodes/s ÷ Bonmin's, median of {len(ratios)} with ≥ {_FEWEST_NODES} nodes in both"
        yield figure, f"{statistics.median(ratios):.1f}", "≥ 20"
    if not flagged:
        proved = sum(bool(score.run.convex) for score in ours)
        yield "convex instances proved convex", f"{proved} of {len(ours)}", "≥ 38 of 47"


def _rate_ratios(ours: list[Score], theirs: list[Score]) -> Iterator[float]:
    for one, other in zip(ours, theirs, strict=False):
        nodes = min(one.run.nodes or 0, other.run.nodes or 0)
        if nodes >= _FEWEST_NODES and one.run.node_rate and other.run.node_rate:
            yield one.run.node_rate / other.run.node_rate


def plot_profile(scores: Sequence[Score], path: Path) -> None:
    """Dolan and Moré's profile: the share solved within each factor of the fastest solver."""
    from matplotlib.figure import Figure

    import bbbx.plot

    sets = _sets(scores)
    figure = Figure(figsize=(5 * len(sets), 4), layout="constrained")
    solvers = sorted({score.solver for score in scores})
    for place, (name, table) in enumerate(sets.items(), start=1):
        times = [
            [score.seconds if score.solved else math.nan for score in rivals]
            for rivals in zip(*(table[solver] for solver in solvers), strict=True)
        ]
        axes = figure.add_subplot(1, len(sets), place)
        bbbx.plot.profile(times, solvers, ax=axes)
        axes.set_title(f"{name} ({len(times)})")
    figure.savefig(path, dpi=150)
