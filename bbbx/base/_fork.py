"""Notice a fork after which XLA cannot run: the child has its thread pools, but not the threads."""

import os
import sys
from pathlib import Path

from bbbx.base._errors import BBBXError

_FORKED_WITHOUT_EXEC = 0x40  # Linux's flag PF_FORKNOEXEC


def require_xla() -> None:
    """Raise an error where a call into XLA would wait for ever."""
    if _forks.is_xla_lost:
        raise BBBXError(
            "this process was forked from one in which JAX had already run, and JAX hangs after "
            'a fork. Start it with multiprocessing.get_context("spawn") or "forkserver", or fork '
            "before the first solve and before any other use of JAX."
        )


def _has_jax_started() -> bool:
    """JAX tells this only by refusing a setting that must come before its start."""
    config = getattr(sys.modules.get("jax"), "config", None)
    if config is None:
        return False
    devices = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", 2 if devices == 1 else 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", devices)
    return False


def _is_fork_without_xla_threads() -> bool:
    """For a fork that came before this module's import. Only Linux can tell."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = (path.read_bytes() for path in Path("/proc/self/task").glob("*/comm"))
        return bool(flags & _FORKED_WITHOUT_EXEC) and not any(b"XLA" in name for name in names)
    except (OSError, IndexError, ValueError):
        return False


class _Forks:
    def __init__(self) -> None:
        self.is_xla_lost = _is_fork_without_xla_threads() and _has_jax_started()
        self._had_started = False

    def before(self) -> None:
        self._had_started = _has_jax_started()

    def in_child(self) -> None:
        self.is_xla_lost = self._had_started


_forks = _Forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_forks.before, after_in_child=_forks.in_child)
