"""Register bbbx with Pyomo in a program that imports both, without ever importing Pyomo."""

import contextlib
import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType

_PYOMO = "pyomo.environ"


def register_with_pyomo() -> None:
    """Register now if Pyomo has been imported, and otherwise when it is."""
    if _PYOMO in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _Finder())


def _register() -> None:
    # A Pyomo that bbbx does not fit must still import. `import bbbx.pyomo` shows the cause.
    with contextlib.suppress(ImportError):
        importlib.import_module("bbbx.pyomo")


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, _Finder)]
        _register()


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == _PYOMO else None
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _Loader(name, spec.loader.path)
        return spec
