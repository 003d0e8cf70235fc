"""What is compiled when a call finds its kernel missing."""

from typing import Any

from bbbx.compiled._batch import compile_together
from bbbx.compiled._deadline import compile_watch
from bbbx.compiled._kernel import KERNELS, Kernel

_ALWAYS, _LONG, _GLOBAL = "every solve", "long convex search", "global search"
#: Which kernels are needed together, so that they can share the cores. Each belongs to the longest
#: name that fits it. A wrong entry costs time on the first run, and no more.
COMPILE_GROUPS: dict[str, set[str]] = {
    "bbbx": {_ALWAYS},
    "bbbx_criteria": {_ALWAYS},
    "bbbx_grg": {_ALWAYS},
    "bbbx.outer": {_LONG},
    "bbbx.relaxation": {_GLOBAL},
    # A kernel of two groups goes with either, and brings neither with it.
    "bbbx.cuts": {_LONG, "search with cuts and no tangents"},
    "bbbx.lp": {_LONG, _GLOBAL},
    # Few solves need these.
    "bbbx.cuts._cycles": set(),
    "bbbx.lp._pool": set(),
    "bbbx.model": set(),
    "bbbx.operators": set(),
    "bbbx.relaxation._input_search": set(),
    "bbbx.relaxation._lifted": set(),
    "bbbx.search.bounds._elimination": set(),
    "bbbx.search.local": set(),
    "bbbx.search.strategy._annealing": set(),
    "bbbx.tape._rewriting": set(),
    "bbbx.tracing.lowering._stencil": set(),
}


def compile_groups(kernel: Kernel) -> set[str]:
    name = kernel.name.replace(":", ".")
    while name and name not in COMPILE_GROUPS:
        name = name.rpartition(".")[0]
    return COMPILE_GROUPS.get(name, set())


def load_or_compile(kernel: Kernel, signature: Any) -> Any:
    """Numba calls this for argument types that are new to this process."""
    if compile_watch.is_running:  # another kernel calls this one
        return kernel.compile(signature)
    kernel.called_with.add(signature)
    if not kernel.is_ready(signature):
        compile_together({kernel: signature} | _rest_of_group(kernel, signature))
    return kernel.compile(signature)


def _rest_of_group(kernel: Kernel, signature: Any) -> dict[Kernel, Any]:
    """Only imported modules count, so a backend that is not in use is left out."""
    own = compile_groups(kernel)
    if len(own) != 1 or signature != kernel.declared or not kernel.is_kept:
        return {}
    others = (other for other in list(KERNELS.values()) if own <= compile_groups(other))
    return {other: other.declared for other in others if other.declared is not None}
