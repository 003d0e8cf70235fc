"""The errors and warnings that bbbx raises on purpose."""

import inspect
import warnings


class BBBXError(Exception):
    """The base of every deliberate error."""


class InputError(BBBXError, ValueError):
    """A model, option or file is wrong. The message names the cause."""


class NoDerivative(InputError):
    """JAX cannot differentiate the functions."""


class UndefinedObjective(InputError):
    """Some points meet the constraints, but the objective is finite at none of them."""


class PluginError(BBBXError):
    """A backend, criterion, ranker or splitter could not be loaded, or broke its protocol."""


class MissingExtraError(BBBXError, ImportError):
    """A feature needs an optional dependency. The message says how to install it."""


class ConvexityWarning(UserWarning):
    """A problem declared with `convex=True` was seen not to be convex."""


class OutOfTime(Exception):
    """The deadline passed during set-up. `solve` turns this into a result."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line that called bbbx, since Python shows a warning once for each line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("bbbx."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def missing_extra(feature: str, extra: str) -> MissingExtraError:
    return MissingExtraError(
        f"{feature} needs the '{extra}' extra. "
        f'Install it from a clone of bbbx with: pip install ".[{extra}]"'
    )
