"""The kernels' machine code on disk.

Numba keeps an index for each function, which it reads, changes and rewrites, and which names a
file before that is written. Here each signature has one file that says what it holds and that
appears whole. So neither a second writer nor a killed one can make a reader load the wrong code.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

_log = logging.getLogger("bbbx")


class _Prefilled:
    """The first choice of a folder, even if it is read-only: an image may have filled it."""

    @staticmethod
    def from_function(function: Callable[..., Any], source: str) -> Any:
        if not os.path.exists(source):
            return None
        if numba.config.CACHE_DIR:
            return caching.UserProvidedCacheLocator(function, source)
        return caching.InTreeCacheLocator(function, source)


class _Files:
    """One function's files. Any of the folders may hold one, and the first is written to."""

    def __init__(self, folders: list[str], name: str, stamp: str) -> None:
        self._folders, self._name, self._stamp = list(dict.fromkeys(folders)), name, stamp

    def paths(self, key: Any) -> list[Path]:
        digest = hashlib.sha1(repr(key).encode(), usedforsecurity=False).hexdigest()[:16]
        return [Path(folder, f"{self._name}.{digest}.nbc") for folder in self._folders]

    def _heading(self, payload: bytes) -> bytes:
        return f"{numba.__version__} {self._stamp} {zlib.crc32(payload)}\n".encode()

    def read(self, key: Any) -> bytes | None:
        """What is stored under the key, unless it is stale or damaged."""
        for path in self.paths(key):
            with contextlib.suppress(OSError), path.open("rb") as file:
                heading, payload = file.readline(), file.read()
                if heading == self._heading(payload):
                    return payload
        return None

    def load(self, key: Any) -> Any:
        payload = self.read(key)
        stored_key, code = pickle.loads(payload) if payload else (None, None)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        path, payload = self.paths(key)[0], serialize.dumps((key, code))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}.tmp")
        try:
            draft.write_bytes(self._heading(payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in Path(self._folders[0]).glob(f"{self._name}.*.nbc"):
            path.unlink(missing_ok=True)


class Cache(caching.FunctionCache):
    """The cache of one kernel. Making it raises RuntimeError for a function that has no file."""

    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (*caching.CompileResultCacheImpl._locator_classes, _Prefilled)

    def __init__(self, dispatcher: Any, stamp: str) -> None:
        super().__init__(function := dispatcher.py_func)
        self._context, folders = dispatcher.targetctx, [self.cache_path]
        if prefilled := _Prefilled.from_function(function, function.__code__.co_filename):
            folders.append(prefilled.get_cache_path())
        self._cache_file = _Files(folders, self._impl.filename_base, stamp)

    @property
    def is_writable(self) -> bool:
        try:
            self._impl.locator.ensure_cache_path()
        except OSError:
            return False
        return True

    def holds(self, signature: Any) -> bool:
        return self._cache_file.read(self._key(signature)) is not None

    def lock_path(self, signature: Any) -> Path:
        return self._cache_file.paths(self._key(signature))[0].with_suffix(".lock")

    def _key(self, signature: Any) -> Any:
        return self._index_key(signature, self._context.codegen())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it needs to compile, which takes half a second."""
        rtsys.initialize(context)
        try:
            return self._load_overload(signature, context)
        except Exception:  # it names a class that is gone
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _log.debug("%s is not cached: %s", self._impl.filename_base, error)
