"""What the pictures share: axes to draw on, colours, and text that stays text."""

import functools
import io
from typing import TYPE_CHECKING, Any

from bbbx.base._errors import InputError, missing_extra
from bbbx.base._text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
DARK, GREY = "#333333", "#999999"

#: Keywords for any text that holds a user's names, in which `$` is only a dollar.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def require_matplotlib() -> None:
    try:
        import matplotlib.figure  # noqa: F401
    except ImportError as failure:
        raise missing_extra("bbbx.plot", "plot") from failure


def axes_for(ax: "Axes | None", inches: tuple[float, float]) -> "Axes":
    """The caller's axes, or those of a new figure that pyplot does not know about."""
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is None:
        figure = Figure(figsize=inches, dpi=120, layout="constrained")
        # A notebook shows a bare figure only once pyplot has been used, unless it has this method.
        figure._repr_png_ = functools.partial(_png, figure)  # type: ignore[attr-defined]
        ax = figure.add_subplot()
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}")
    return ax


def _png(figure: "Figure") -> bytes:
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def figure_of(ax: "Axes") -> Any:
    return ax.get_figure(root=True)  # a subfigure cannot be saved


def shortened(name: object, most: int) -> str:
    """A user's name, printable, with its middle left out if it is too long."""
    text = printable(name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
