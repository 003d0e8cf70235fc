"""The arborescence, drawn as the paper draws it (§I.3)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.base._text import counted
from bbbx.plot import _canvas
from bbbx.plot._canvas import BLUE, DARK, GREEN, GREY, ORANGE, PLAIN, RED
from bbbx.plot._placement import Spot, lay_out
from bbbx.result._result import Result
from bbbx.result._visits import Reason, Trace

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

_UNPROVED = {Reason.LOCAL, Reason.LOCALLY_INFEASIBLE, Reason.UNSOLVED, Reason.ABANDONED}
_FONT = 8.0  # points
_LETTER = 0.62 * _FONT / 72  # the width of a digit, in inches
_ROW = 0.55  # the least height of a level with labels, in inches
_LARGEST = (20.0, 16.0)  # inches. A tree that needs more loses its labels,
_UNLABELLED = (12.0, 6.0)  # and gets this size.
_FRAME = (0.8, 1.0)  # inches, for the axis, the title and the legend
_MARKER = 8.0  # points, where there is room
_VECTOR_SPOTS = 3000  # a larger tree is a bitmap inside an SVG or PDF file
_MOST_LABELLED = 100  # leaves or levels. Beyond this, no figure has room for labels.
_PLACES: tuple[dict[str, Any], ...] = (  # of a spot's three labels
    {"xytext": (0, 8), "ha": "center", "va": "bottom", "color": "black"},
    {"xytext": (0, -9), "ha": "center", "va": "top", "color": BLUE},
    {"xytext": (8, 0), "ha": "left", "va": "center_baseline", "color": "#777777"},
)


class _Style(NamedTuple):
    label: str
    marker: str
    colour: str
    fill: str


_REFUSED = _Style("refused", "x", DARK, DARK)
_ACCEPTED = _Style("accepted", "o", BLUE, "white")
_FIV = _Style("FIV", "s", GREEN, "white")
_GIVEN_UP = _Style("refused locally, or given up", "x", RED, RED)
_INCUMBENT = _Style("new incumbent", "*", DARK, ORANGE)


def tree(result: Result | Trace, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the arborescence of a solve that had `record=True`.

    Each row is a level, and each wing a chain that leads left or right from its origin. Where
    there is room, a node has its separation above it, its value below it, and its number in the
    trace beside it. Of a search with several tree searches this draws the first: pass one of
    `result.trace.later` for another.
    """
    _canvas.require_matplotlib()
    trace = _trace_of(result)
    spots = lay_out(trace)
    width = spots[0].width if spots else 1.0
    rows = 1 + max((spot.level for spot in spots), default=0)

    few = max(width, rows) <= _MOST_LABELLED
    labels = [_labels(spot, trace) for spot in spots] if few else []
    letters = max((len(text) for texts in labels for text in texts), default=math.inf)
    needed = np.array([width * (letters + 1) * _LETTER, rows * _ROW])
    if ax is None:
        ax = _canvas.axes_for(None, _inches(needed))
        room = np.subtract(_inches(needed), _FRAME)
    else:
        ax = _canvas.axes_for(ax, _UNLABELLED)
        room = np.divide(ax.bbox.size, _canvas.figure_of(ax).dpi)

    _draw(ax, spots, spacing=72 * min(room / (width, rows)))
    if (needed <= room).all():
        _annotate(ax, spots, labels)
    _frame(ax, _title(trace, result), width, rows)
    return _canvas.figure_of(ax)


def _trace_of(result: Result | Trace) -> Trace:
    if isinstance(result, Trace):
        return result
    if not isinstance(result, Result):
        raise InputError(f"plot.tree needs the result of a solve, not a {type(result).__name__}")
    if result.trace is not None:
        return result.trace
    if not result.history:  # it stopped during set-up, so even record=True kept nothing
        return Trace()
    raise InputError("this result has no trace to draw. Solve with record=True.")


def _inches(needed: Floats) -> tuple[float, float]:
    """The size of a figure for a tree whose labels need this much room."""
    if (needed + _FRAME > _LARGEST).any():
        return _UNLABELLED
    across, down = np.clip(needed * (1.05, 1.6) + _FRAME, (6.4, 3.0), _LARGEST)
    return across, down


def _style(spot: Spot) -> _Style:
    if spot.visit is None:
        return _FIV
    if spot.visit.improved:
        return _INCUMBENT
    if spot.visit.accepted:
        return _ACCEPTED
    return _GIVEN_UP if spot.visit.reason in _UNPROVED else _REFUSED


def _draw(ax: "Axes", spots: Sequence[Spot], spacing: float) -> None:
    """Arcs and markers, thinner as the spots come closer. `spacing` is in points."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    size = float(np.clip(2.5 * math.sqrt(spacing), 1.5, _MARKER))
    bitmap = len(spots) > _VECTOR_SPOTS
    arcs = [[(s.previous.x, s.previous.level), (s.x, s.level)] for s in spots if s.previous]
    ax.add_collection(
        LineCollection(arcs, colors=GREY, linewidths=size / 8, zorder=1, rasterized=bitmap)
    )
    styles, keys = [_style(spot) for spot in spots], []
    for style in (_REFUSED, _ACCEPTED, _FIV, _GIVEN_UP, _INCUMBENT):
        points = [(s.x, s.level) for s, own in zip(spots, styles, strict=True) if own is style]
        if points:
            line = Line2D(*np.transpose(points), linestyle="", rasterized=bitmap)
            key = Line2D([], [], linestyle="")
            _mark(ax.add_line(line), style, size)
            _mark(key, style, _MARKER)
            keys.append(key)
    if keys:
        ax.legend(
            handles=keys,
            loc="upper center",
            bbox_to_anchor=(0.5, 0.0),
            ncols=len(keys),
            frameon=False,
            fontsize=_FONT + 1,
            handletextpad=0.2,
            columnspacing=1.0,
        )


def _mark(line: "Line2D", style: _Style, size: float) -> None:
    line.set(label=style.label, marker=style.marker, color=style.colour)
    if style is _INCUMBENT:  # these are few, and stay visible in any tree
        line.set(markersize=max(1.8 * size, 10), markeredgewidth=0.6)
    else:
        line.set(markersize=size if style is _ACCEPTED else 0.8 * size, markeredgewidth=size / 6)
    line.set_markerfacecolor(style.fill if size > 3 or style is _INCUMBENT else style.colour)


def _labels(spot: Spot, trace: Trace) -> tuple[str, str, str]:
    """What a spot fixes, its value, and its number in the trace."""
    fixed, visit = "root", spot.visit
    if spot.fixed is not None:
        variable, at = spot.fixed
        relation = f"={at + 0.0:.15g}"
        if visit and visit.restricts:
            relation = f"{'≥' if visit.wing > 0 else '≤'}{at + 0.0:.4g}"
        fixed = _canvas.shortened(trace.name(variable), 16) + relation
    return (fixed, _short(visit.value), str(visit.number)) if visit else (fixed, "", "")


def _short(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return ""
    if 1e4 <= abs(value) < 1e7:
        return f"{value:.0f}"
    return format(value + 0.0, ".5g" if 1e-3 <= abs(value) < 1e4 else ".3g")


def _annotate(ax: "Axes", spots: Sequence[Spot], labels: Sequence[tuple[str, ...]]) -> None:
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": _FONT, **PLAIN}
    paper = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 0.5}
    for spot, texts in zip(spots, labels, strict=True):
        for text, place in zip(texts, _PLACES, strict=True):
            if text:
                ax.annotate(
                    text, (spot.x, spot.level), bbox=paper, in_layout=False, **style, **place
                )


def _title(trace: Trace, result: Result | Trace) -> str:
    """It counts nodes as `Stats.nodes` does, and says so if the search had more than are drawn."""
    drawn = sum(visit.counted for visit in trace)
    nodes = result.stats.nodes if isinstance(result, Result) else drawn
    title = counted(nodes, "node")
    title += ", " if nodes == drawn else f", of which this sweep has {drawn:,}: "
    title += f"{sum(visit.accepted for visit in trace):,} accepted"
    if closed := len(trace) - drawn:
        title += f"\nand {counted(closed, 'wing')} closed without a visit"
    if trace.later:
        title += f"\n(the first of {1 + len(trace.later)} recorded sweeps)"
    return title


def _frame(ax: "Axes", title: str, width: float, rows: int) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.set(xlim=(-0.01 * width, 1.01 * width), xticks=[], ylabel="level", title=title)
    ax.set_ylim(rows - 0.5 + 0.01 * rows, -0.5 - 0.01 * rows)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right", "bottom"]].set_visible(False)
