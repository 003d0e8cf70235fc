"""The envelope of every file that bbbx saves: JSON with a format, a version and a checksum."""

import contextlib
import hashlib
import json
import math
import os
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from bbbx.base._errors import InputError
from bbbx.base._text import printable

_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}


class Format(NamedTuple):
    """A kind of file. A release writes `version`, and reads that and every earlier one."""

    name: str
    version: int
    #: What to do about a file that cannot be used.
    cure: str

    def dumps(self, data: Any) -> str:
        head = {"format": self.name, "version": self.version, "sha256": _checksum(data)}
        return json.dumps({**head, "data": data}, separators=(",", ":"), allow_nan=False) + "\n"

    def loads(self, text: str | bytes, source: str) -> Any:
        """The data of an intact document. `source` is what messages call it."""
        try:
            document = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
        except (ValueError, RecursionError) as error:
            raise self.refusal(source, f"is damaged, or is not a {self.name} ({error})") from None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise self.refusal(source, f"is not a {self.name}")
        with self.reading(source):
            if (version := whole(document["version"], least=1)) > self.version:
                raise InputError(
                    f"{source} was written by a newer bbbx: its format has version {version}, and "
                    f"this release reads up to version {self.version}. Upgrade bbbx."
                )
            if _checksum(document["data"]) != document["sha256"]:
                raise ValueError("its checksum does not match")
        return document["data"]

    def read(self, path: Path) -> Any:
        source = printable(path)
        try:
            with path.open("rb") as file:
                head = file.read(4096)
                # A large file of another kind is refused by its first bytes.
                text = head + file.read() if b"{" in head else head
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror or error}.") from error
        return self.loads(text, source)

    @contextlib.contextmanager
    def reading(self, source: str) -> Iterator[None]:
        """Turn a missing or ill-shaped field into a message."""
        try:
            yield
        except InputError:
            raise
        except KeyError as error:
            raise self.refusal(source, f"is damaged: it lacks {printable(error)}") from None
        except (
            ArithmeticError,
            AttributeError,
            IndexError,
            RecursionError,
            TypeError,
            ValueError,
        ) as error:
            raise self.refusal(source, f"is damaged: {printable(error)}") from None

    def refusal(self, source: str, fault: str) -> InputError:
        return InputError(f"{source} {fault}. {self.cure}")


def _checksum(data: Any) -> str:
    canonical = json.dumps(data, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def spelled(value: float) -> float | str:
    """A float for JSON, which has no infinity and no NaN."""
    return float(value) if math.isfinite(value) else str(float(value))


def number(value: Any) -> float:
    """The inverse of `spelled`."""
    if isinstance(value, str) and value in _NOT_FINITE:
        return _NOT_FINITE[value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{value!r:.40} is not a number")
    return float(value)


def whole(value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{value!r:.40} is not a whole number of at least {least}")
    return value


def as_path(given: Any, role: str) -> Path:
    name = os.fspath(given) if isinstance(given, str | os.PathLike) else None
    if not name or not isinstance(name, str) or "\0" in name:
        raise InputError(f"{role} must be the path of a file, not {given!r}")
    return Path(os.path.expanduser(name))


@contextlib.contextmanager
def _draft_for(path: Path) -> Iterator[tuple[Path, Path]]:
    """The file that a path leads to, and a name beside it that no other writer uses."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:40]}.{os.getpid()}.{threading.get_native_id()}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise OSError("it is a folder" if target.is_dir() else "it is not a regular file")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError("it is read-only")
        yield target, draft
    except OSError as error:
        raise InputError(
            f"cannot write {printable(path)}: {error.strerror or error}. "
            "Name a file in a folder that exists and can be written."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_writable(path: Path) -> None:
    with _draft_for(path) as (_, draft):
        draft.touch()


def write_atomically(path: Path, text: str) -> None:
    """Whenever the process or the machine stops, the file is the old one or the new one."""
    with _draft_for(path) as (target, draft):
        with draft.open("wb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
