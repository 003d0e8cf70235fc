"""What is compiled when a call finds its kernel missing."""

from typing import Any

from bbbx.compiled._batch import compile_together
from bbbx.compiled._kernel import KERNELS, Kernel
from bbbx.compiled._watch import compile_watch

#: Which kernels are needed together, so that they can share the cores. Each belongs to the longest
#: name that fits it. A wrong entry costs time on the first run, and no more.
COMPANIES = {
    "bbbx": "every solve",
    "bbbx_criteria": "every solve",
    "bbbx_grg": "every solve",
    "bbbx.outer": "long convex search",
    "bbbx.search.method._stack": "long convex search",
    "bbbx.relaxation": "global search",
    "bbbx_grg.linear": "global search",
    # Few solves need these.
    "bbbx.model": None,
    "bbbx.operators": None,
    "bbbx.presolve": None,
    "bbbx.relaxation._program.set_units": None,  # either search calls it
    "bbbx.relaxation._cycles": None,
    "bbbx.relaxation._input_search": None,
    "bbbx.relaxation._wholes": None,
    "bbbx.search.bounds._cutting_planes": None,
    "bbbx.search.bounds._elimination": None,
    "bbbx.search.local": None,
    "bbbx.search.strategy._annealing": None,
    "bbbx.tracing.lowering._stencil": None,
}


def company(kernel: Kernel) -> str | None:
    name = kernel.name.replace(":", ".")
    while name and name not in COMPANIES:
        name = name.rpartition(".")[0]
    return COMPANIES.get(name)


def load_or_compile(kernel: Kernel, signature: Any) -> Any:
    """Numba calls this for argument types that are new to this process."""
    if compile_watch.is_running:  # another kernel calls this one
        return kernel.compile(signature)
    kernel.called_with.add(signature)
    if not kernel.is_ready(signature):
        compile_together({kernel: signature} | _companions(kernel, signature))
    return kernel.compile(signature)


def _companions(kernel: Kernel, signature: Any) -> dict[Kernel, Any]:
    """Only imported modules count, so a backend that is not in use is left out."""
    name = company(kernel)
    if name is None or signature != kernel.declared or not kernel.is_kept:
        return {}
    others = (other for other in list(KERNELS.values()) if company(other) == name)
    return {other: other.declared for other in others if other.declared is not None}
