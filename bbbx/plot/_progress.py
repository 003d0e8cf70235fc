"""The incumbent and the bound over time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from bbbx.base._arrays import Floats, Ints, Mask
from bbbx.base._errors import InputError
from bbbx.base._text import counted
from bbbx.plot import _canvas
from bbbx.plot._canvas import BLUE, GREY, ORANGE
from bbbx.result._result import Result
from bbbx.result._values import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPAN = 100  # values this many times larger than the last ones call for a logarithmic axis


def progress(result: Result, *, ax: "Axes | None" = None) -> "Figure":
    """Draw the incumbent's value and the proved bound over time, from `result.history`.

    A curve starts when there is a finite value to show. The optimum lies between the two.
    """
    _canvas.require_matplotlib()
    if not isinstance(result, Result):
        raise InputError(
            f"plot.progress needs the result of a solve, not a {type(result).__name__}"
        )
    ax = _canvas.axes_for(ax, (7.0, 4.2))
    rows = [(now.seconds, now.fun, now.bound) for now in result.history]
    table = np.array(rows, dtype=np.float64).reshape(-1, 3)
    seconds, incumbent, bound = np.where(np.isfinite(table), table, np.nan).T

    ax.fill_between(seconds, incumbent, bound, step="post", color=GREY, alpha=0.15, lw=0)
    _curve(ax, seconds, incumbent, "incumbent", ORANGE, np.flatnonzero(_changes(incumbent)))
    _curve(ax, seconds, bound, "bound", BLUE, np.flatnonzero(~np.isnan(bound))[-1:])
    _scale(ax, incumbent[~np.isnan(incumbent)], bound[~np.isnan(bound)])
    if np.isnan(incumbent).all() and np.isnan(bound).all():
        ax.set(xlim=(0.0, result.stats.seconds or 1.0), yticks=[])
    ax.set(xlabel="seconds", ylabel="objective", title=_title(result))
    ax.grid(alpha=0.3)
    ax.legend(loc="best")
    return _canvas.figure_of(ax)


def _changes(values: Floats) -> Mask:
    return ~np.isnan(values) & (np.diff(values, prepend=np.nan) != 0)


def _curve(
    ax: "Axes", seconds: Floats, values: Floats, name: str, colour: str, marked: Ints
) -> None:
    (line,) = ax.step(seconds, values, where="post", color=colour, label=f"no {name}")
    if len(marked):
        line.set(label=name, marker="o", markersize=4, markevery=marked.tolist())


def _scale(ax: "Axes", incumbent: Floats, bound: Floats) -> None:
    """Keep the end of the search visible when its first values are far larger."""
    values = np.concatenate((incumbent, bound))
    ends = np.concatenate((incumbent[-1:], bound[-1:]))
    last = float(np.abs(ends).max(initial=0.0))
    if last and _SPAN * last < np.abs(values).max():
        ax.set_yscale("symlog", linthresh=10.0 ** math.floor(math.log10(last)))
        ax.autoscale(axis="y")


def _title(result: Result) -> str:
    parts = [str(result.status) if result.fun is None else f"{result.status}: {result.fun:.7g}"]
    if result.status is Status.FEASIBLE and result.gap < 100:
        parts.append(f"gap {result.gap:.2%}")
    return ", ".join([*parts, counted(result.stats.nodes, "node")])
