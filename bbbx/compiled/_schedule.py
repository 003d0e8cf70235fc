"""The work that kernels take to compile, measured by their bytecode, and its division."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from types import FunctionType, ModuleType

from numba.extending import is_jitted

from bbbx.compiled._kernel import KERNELS, Kernel, name_of

#: What optimising a routine inside a kernel costs, beside translating it.
_OPTIMISING = 0.3


def size(kernels: Iterable[Kernel]) -> int:
    """The length of their bytecode and their callees'."""
    return _size(_reach(kernel.function for kernel in kernels))


def shares(kernels: Collection[Kernel]) -> dict[str, float]:
    """Each function's part of the work, by name."""
    work: dict[str, float] = defaultdict(float)
    for function in _reach(kernel.function for kernel in kernels):
        work[name_of(function)] += _size([function])
    for kernel in kernels:
        work[kernel.name] += _OPTIMISING * size([kernel])
    total = sum(work.values())
    return {name: part / total for name, part in work.items()}


def families(kernels: Iterable[Kernel]) -> list[list[Kernel]]:
    """Group the kernels that share most of their routines, and put the largest first.

    A process translates a routine only once, so a family is cheapest in one process.
    """
    reach = {kernel: _reach([kernel.function]) for kernel in kernels}
    found: list[tuple[list[Kernel], set[FunctionType]]] = []
    for kernel in sorted(reach, key=lambda kernel: (-_size(reach[kernel]), kernel.name)):
        own = reach[kernel]
        for members, shared in found:
            if 2 * _size(own & shared) > _size(own):
                members.append(kernel)
                shared |= own
                break
        else:
            found.append(([kernel], set(own)))
    return [members for members, _ in found]


def _size(functions: Iterable[FunctionType]) -> int:
    return sum(len(function.__code__.co_code) for function in functions)


def _reach(functions: Iterable[FunctionType]) -> set[FunctionType]:
    """The functions, and those that they name at any depth and that are still to be compiled."""
    found, pending = set(), list(functions)
    while pending:
        if (function := pending.pop()) not in found:
            found.add(function)
            names = function.__code__.co_names
            named = [function.__globals__.get(name) for name in names]
            modules = [value for value in named if isinstance(value, ModuleType)]
            named += [vars(module).get(name) for module in modules for name in names]
            callees = [value.py_func for value in filter(is_jitted, named)]
            pending += [callee for callee in callees if not _is_compiled(callee)]
    return found


def _is_compiled(function: FunctionType) -> bool:
    kernel = KERNELS.get(name_of(function))
    return kernel is not None and kernel.declared is not None and kernel.is_ready(kernel.declared)
