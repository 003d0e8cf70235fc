"""Find and compile every kernel of some packages."""

import importlib
import importlib.util
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from bbbx.base._errors import BBBXError
from bbbx.compiled._batch import compile_together
from bbbx.compiled._kernel import KERNELS, Kernel
from bbbx.compiled._signatures import declared_signature

_DECORATED = re.compile(rb"^@(\w+\.)*kernel\b", re.MULTILINE)


def kernels_of(package: str) -> list[Kernel]:
    """Import the modules that have kernels, and no others: those may need an optional extra."""
    spec = importlib.util.find_spec(package)
    for folder in (spec and spec.submodule_search_locations) or ():
        for path in sorted(Path(folder).rglob("*.py")):
            if _DECORATED.search(path.read_bytes()):
                name = ".".join((package, *path.relative_to(folder).with_suffix("").parts))
                importlib.import_module(name.removesuffix(".__init__"))
    return [kernel for kernel in KERNELS.values() if kernel.module.partition(".")[0] == package]


def compile_ahead(kernels: Iterable[Kernel], tell: Callable[[str], None]) -> dict[Kernel, str]:
    """Bring the kernels into the cache. Return those that are not there, each with the reason."""
    wanted, reasons = {}, {}
    for kernel in kernels:
        try:
            wanted[kernel] = declared_signature(kernel.function)
        except TypeError as error:
            reasons[kernel] = str(error)
    missing = [kernel for kernel, signature in wanted.items() if not kernel.is_cached(signature)]
    if not all(kernel.is_kept for kernel in missing):
        raise BBBXError("the cache is read-only. Set NUMBA_CACHE_DIR to a writable folder.")
    failures = compile_together(wanted, tell)
    for kernel in missing:
        if not kernel.is_cached(wanted[kernel]):
            reasons[kernel] = str(failures.get(kernel, "its code could not be saved"))
    return reasons
