"""Compile several kernels on all cores."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from bbbx.base._signals import check_signals
from bbbx.compiled._deadline import compile_watch
from bbbx.compiled._helpers import cores, run_helpers
from bbbx.compiled._internals import USES_INTERNALS
from bbbx.compiled._kernel import Kernel
from bbbx.compiled._progress import CompileProgress, noting
from bbbx.compiled._schedule import families, size

#: Bytecode that takes about twice as long to compile as a process takes to start.
_SIZE_FOR_A_PROCESS = 10_000

_log = logging.getLogger("bbbx")


def compile_together(
    wanted: Mapping[Kernel, Any], tell: Callable[[str], None] = _log.warning
) -> dict[Kernel, Exception]:
    """Compile each kernel for its signature, unless that is cached. Return the errors met."""
    missing = {kernel: each for kernel, each in wanted.items() if not kernel.is_ready(each)}
    failures: dict[Kernel, Exception] = {}
    if not missing:
        return failures
    with compile_watch.running():
        shared = [k for k, signature in missing.items() if signature == k.declared and k.is_kept]
        useful = min(len(shared), size(shared) // _SIZE_FOR_A_PROCESS)
        # Numba's own cache is not safe from writers that race.
        count = min(cores(), useful) if useful > 1 and USES_INTERNALS else 1
        progress = CompileProgress(missing, tell)
        if compile_watch.seconds == 0 or size(missing) >= _SIZE_FOR_A_PROCESS:
            progress.announce(count)
        if count > 1:
            run_helpers(count, families(shared), progress.note)
        with noting(progress.note):
            for kernel, signature in missing.items():
                check_signals()
                try:
                    if not kernel.is_ready(signature):
                        kernel.compile(signature)
                except Exception as error:
                    failures[kernel] = error
        progress.end()
    return failures
