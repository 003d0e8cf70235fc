"""Find and compile every kernel of bbbx and of its plugins, so that no later solve has to."""

import importlib
import importlib.util
import re
import warnings
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path

from bbbx.base._errors import BBBXError
from bbbx.base._version import BUILT_IN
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


def compile_all(tell: Callable[[str], None]) -> int:
    """Fill the cache, and say with how many kernels. A plugin's that fails gets a warning."""
    own = [kernel for package in BUILT_IN for kernel in kernels_of(package)]
    if not own:
        raise BBBXError("there is nothing to compile while NUMBA_DISABLE_JIT is set.")
    kernels = own + _kernels_of_other_plugins()
    wanted, left_out = {}, {}
    for kernel in kernels:
        try:
            wanted[kernel] = declared_signature(kernel.function)
        except TypeError as error:
            left_out[kernel] = str(error)
    missing = [kernel for kernel, signature in wanted.items() if not kernel.is_cached(signature)]
    if not all(kernel.is_kept for kernel in missing):
        raise BBBXError("the cache is read-only. Set NUMBA_CACHE_DIR to a writable folder.")
    failures = compile_together(wanted, tell)
    for kernel in missing:
        if not kernel.is_cached(wanted[kernel]):
            left_out[kernel] = str(failures.get(kernel, "its code could not be saved"))
    for kernel, reason in left_out.items():
        if kernel in own:
            raise BBBXError(f"{kernel.name} could not be compiled: {reason}")
        warnings.warn(f"{kernel.name} is left to its first call: {reason}", stacklevel=1)
    return len(kernels) - len(left_out)


def _kernels_of_other_plugins() -> list[Kernel]:
    installed, found = entry_points(), []
    groups = (group for group in installed.groups if group.startswith("bbbx."))
    entries = [entry for group in groups for entry in installed.select(group=group)]
    for package, entry in {entry.module.partition(".")[0]: entry for entry in entries}.items():
        if package not in BUILT_IN:
            try:
                entry.load()
                found += kernels_of(package)
            except Exception as error:
                warnings.warn(f"the plugin {entry.name} is left out: {error}", stacklevel=1)
    return found
