"""`bbbx compile`: fill the cache, so that no later solve compiles."""

import sys
import warnings
from argparse import Namespace
from importlib.metadata import entry_points

from bbbx.base._errors import BBBXError
from bbbx.compiled._everything import compile_ahead, kernels_of
from bbbx.compiled._indexing import BUILT_IN
from bbbx.compiled._kernel import Kernel


def run(options: Namespace) -> None:
    def tell(line: str) -> None:
        if options.progress:
            print(line, file=sys.stderr, flush=True)

    own = [kernel for package in BUILT_IN for kernel in kernels_of(package)]
    if not own:
        raise BBBXError("there is nothing to compile while NUMBA_DISABLE_JIT is set.")
    kernels = own + _kernels_of_other_plugins()
    left_out = compile_ahead(kernels, tell)
    for kernel, reason in left_out.items():
        if kernel in own:
            raise BBBXError(f"{kernel.name} could not be compiled: {reason}")
        warnings.warn(f"{kernel.name} is left to its first call: {reason}", stacklevel=1)
    print(f"{len(kernels) - len(left_out)} kernels are compiled and cached.")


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
