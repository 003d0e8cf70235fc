"""The fields of a result as a few lines of text."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bbbx.base._text import printable
from bbbx.result._values import relative_gap

_SHOWN = 24  # variables


def _variables(result: Mapping[str, Any]) -> list[str]:
    import jax  # workers hold results but never show one

    values = np.concatenate([np.empty(0), *map(np.ravel, jax.tree.leaves(result["x"]))])
    pairs = list(zip(result["names"], values, strict=False))
    kept = pairs if len(pairs) <= _SHOWN else [pair for pair in pairs if abs(pair[1]) > 1e-12]
    shown = [(printable(name), value) for name, value in kept[:_SHOWN]]
    width = max((len(name) for name, _ in shown), default=0)
    lines = [f"  {name:<{width}} = {value:.10g}" for name, value in shown]
    if len(shown) < len(pairs):
        zeros = ", all 0" if len(kept) <= _SHOWN else ""
        lines.append(f"  and {len(pairs) - len(shown)} more{zeros}")
    return lines


def summary(result: Mapping[str, Any]) -> str:
    stats = result["stats"]
    lines = [f"status     {result['status']}", f"           {printable(result['message'])}"]
    if result["fun"] is not None:
        lines.append(f"objective  {result['fun']:.10g}")
    if math.isfinite(result["bound"]):
        gap = relative_gap(result["fun"], result["bound"])
        beside = f" (gap {gap:.2g})" if math.isfinite(gap) else ""
        lines.append(f"bound      {result['bound']:.10g}{beside}")
    for name, alpha in list(result["shifts"].items())[:3]:
        lines.append(f"shifted    {printable(name)}, by α up to {np.max(alpha):.4g}")
    lines.append(
        f"search     {stats.nodes:,} nodes, {stats.optimizations:,} optimizations, "
        f"at most {stats.max_stored} stored, {stats.seconds:.2f} s"
    )
    return "\n".join(lines if result["x"] is None else [*lines, "variables", *_variables(result)])
