"""The functions of one argument from which generated problems are built."""

from collections.abc import Callable
from typing import Any

#: By name: the function, given the array module, and how it is written.
Shapes = dict[str, tuple[Callable[[Any, Any], Any], str]]

#: Each is 0 at 0 and positive elsewhere, and has other local minima.
WELLS: Shapes = {
    "ripple": (lambda xp, t: t**2 / 8 + 1 - xp.cos(3 * t), "(t²/8 + 1 - cos 3t | t = {})"),
    "swing": (lambda xp, t: xp.abs(t) + 0.75 * t * xp.sin(3 * t), "(|t| + ¾t·sin 3t | t = {})"),
    "quartic": (lambda xp, t: t**4 / 4 - t**3 + 1.0625 * t**2, "(t⁴/4 - t³ + 17t²/16 | t = {})"),
    "crater": (
        lambda xp, t: xp.tanh(t) ** 2 * (1.125 - xp.exp(-((t - 2) ** 2))),
        "(tanh²t·(9/8 - exp(-(t - 2)²)) | t = {})",
    ),
    "ratio": (
        lambda xp, t: t**2 / (1 + t**2) - 0.125 * t**2 / (1 + 2 * (t + 2) ** 2),
        "(t²/(1 + t²) - t²/8/(1 + 2(t + 2)²) | t = {})",
    ),
    "log-wave": (
        lambda xp, t: xp.log(1 + t**2) * (1.25 + xp.sin(3 * t)),
        "(log(1 + t²)·(5/4 + sin 3t) | t = {})",
    ),
    "root-wave": (
        lambda xp, t: xp.sqrt(1 + xp.abs(t)) - xp.cos(2 * t),
        "(√(1 + |t|) - cos 2t | t = {})",
    ),
    "power-wave": (
        lambda xp, t: xp.abs(t) ** 1.5 * (1.125 + xp.cos(2 * t)),
        "(|t|^1.5·(9/8 + cos 2t) | t = {})",
    ),
    "notch": (
        lambda xp, t: xp.maximum(t, -2 * t) - xp.maximum(0.0, 1.75 - 3 * xp.abs(t - 2)),
        "(max(t, -2t) - max(0, 7/4 - 3|t - 2|) | t = {})",
    ),
    "ledge": (
        lambda xp, t: xp.where(t > -1, t**2, 0.25 + (t + 2) ** 2),
        "(where(t > -1, t², 1/4 + (t + 2)²) | t = {})",
    ),
}
#: Each is at most t².
CAPS: Shapes = {
    "sin²": (lambda xp, t: xp.sin(t) ** 2, "sin²({})"),
    "versine": (lambda xp, t: 2 - 2 * xp.cos(t), "(2 - 2·cos({}))"),
    "t·tanh": (lambda xp, t: t * xp.tanh(t), "(t·tanh t | t = {})"),
    "log-square": (lambda xp, t: xp.log1p(t**2), "log(1 + ({})²)"),
    "bell": (lambda xp, t: 1 - xp.exp(-(t**2)), "(1 - exp(-({})²))"),
    "saturation": (lambda xp, t: t**2 / (1 + t**2), "(t²/(1 + t²) | t = {})"),
    "hyperbola": (lambda xp, t: 2 * xp.sqrt(1 + t**2) - 2, "(2·√(1 + ({})²) - 2)"),
}
SHAPES: Shapes = {
    "line": (lambda xp, t: t, "({})"),
    "square": (lambda xp, t: t**2, "({})²"),
    "exp": (lambda xp, t: xp.exp(t / 8), "exp(({})/8)"),
    "softplus": (lambda xp, t: xp.logaddexp(t, 0.0), "softplus({})"),
    "sin": (lambda xp, t: xp.sin(t), "sin({})"),
    "cos": (lambda xp, t: xp.cos(t), "cos({})"),
    "abs": (lambda xp, t: xp.abs(t), "|{}|"),
    "sqrt": (lambda xp, t: xp.sqrt(t), "√({})"),
    "log": (lambda xp, t: xp.log(t), "log({})"),
    "power": (lambda xp, t: t**0.6, "({})^0.6"),
    "reciprocal": (lambda xp, t: 1 / t, "({})⁻¹"),
    **WELLS,
    **CAPS,
}
#: Those whose slope is several times 1 within a few units of 0.
STEEP = {"square", "reciprocal", *WELLS}
