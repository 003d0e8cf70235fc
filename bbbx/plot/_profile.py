"""Dolan and Moré's performance profile."""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from bbbx.base._arrays import Floats
from bbbx.base._errors import InputError
from bbbx.base._text import counted
from bbbx.plot import _canvas
from bbbx.plot._canvas import BLUE, DARK, GREEN, ORANGE, PLAIN, RED
from bbbx.study import Study
from bbbx.study._rankings import checked_times, ratios_to_best

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (BLUE, ORANGE, GREEN, RED, "#cc79a7", "#56b4e9", DARK)
_DASHES = ("-", "--", "-.", ":")  # so that curves that coincide can all be seen


def profile(
    study: Study | ArrayLike, methods: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """Draw, for each method, the share of problems that it solves within a factor of the best time.

    `study` comes from `bbbx.compare`. It may also be a table of times, problems × methods with NaN
    for a failed run, followed by the methods' names. A curve starts at the share of problems on
    which its method is the fastest, and ends at the share that it solves.
    """
    _canvas.require_matplotlib()
    times, names = _times_and_names(study, methods)
    ax = _canvas.axes_for(ax, (7.0, 4.2))
    ratios = ratios_to_best(times)
    widest = max(np.max(ratios, where=np.isfinite(ratios), initial=1.0) ** 1.1, 1.1)

    lines = []
    styles = zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES))
    for own, name, (colour, dashes) in zip(np.sort(ratios.T), names, styles, strict=False):
        factors = np.unique([1.0, *own[np.isfinite(own)], widest])
        shares = np.searchsorted(own, factors, side="right") / len(own)
        lines += ax.step(factors, shares, where="post", color=colour, ls=dashes, label=name)
    # The labels are set afterwards, since a legend leaves out those that start with "_".
    legend = ax.legend(lines, ["method"] * len(lines), loc="best")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **PLAIN)
    _frame(ax, widest, problems=len(times))
    return _canvas.figure_of(ax)


def _times_and_names(
    study: Study | ArrayLike, methods: Sequence[str] | None
) -> tuple[Floats, list[str]]:
    if isinstance(study, Study):
        return _times_and_names(study.times, study.methods if methods is None else methods)
    if methods is None:
        raise InputError(
            "plot.profile needs a study from bbbx.compare, or a table of times and the names of "
            "its methods: profile(times, methods)"
        )
    times = checked_times(study)
    listed = (
        methods if isinstance(methods, Iterable) and not isinstance(methods, str) else [methods]
    )
    names = [_canvas.shortened(method, 48) for method in listed]
    if len(names) != times.shape[1]:
        raise InputError(
            f"the times have {times.shape[1]} column(s), one for each method, "
            f"but there are {len(names)} name(s)"
        )
    return times, names


def _frame(ax: "Axes", widest: float, problems: int) -> None:
    from matplotlib import ticker

    ax.set(xscale="log", xlim=(1.0, widest), ylim=(-0.02, 1.02))
    ax.set(xlabel="time ÷ the best time", ylabel="problems solved")
    ax.set_title(counted(problems, "problem"))
    if widest < 6:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif widest < 2000:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(ticker.NullLocator())
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    ax.grid(alpha=0.3)
