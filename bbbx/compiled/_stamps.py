"""Hashes of all that a kernel's machine code depends on."""

import hashlib
import sys
from pathlib import Path
from types import FunctionType, ModuleType

from numba.extending import is_jitted

_stamps: dict[str, str] = {}


def stamp(module: str) -> str:
    """Hash a module's source with its constants, and the compiled modules that it imports from.

    Numba looks only at a kernel's own file, so it would keep code with a stale callee inlined, or
    with the old value of a tolerance that was imported from another file.
    """
    if module not in _stamps:
        namespace = getattr(sys.modules.get(module), "__dict__", {})
        owners = {
            value.__name__ if isinstance(value, ModuleType) else value.__module__
            for value in namespace.values()
            if isinstance(value, ModuleType | FunctionType | type) or is_jitted(value)
        }
        path = Path(namespace.get("__file__") or "")
        digest = hashlib.sha1(path.read_bytes() if path.is_file() else b"", usedforsecurity=False)
        for name, value in namespace.items():
            if name.isupper() and isinstance(value, int | float):
                digest.update(f"{name}={value!r}".encode())
        for owner in sorted(owners & _stamps.keys()):
            digest.update(_stamps[owner].encode())
        _stamps[module] = digest.hexdigest()
    return _stamps[module]
