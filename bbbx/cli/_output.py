"""What the commands write: JSON, and files whose paths are checked before a long search."""

import contextlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bbbx.base._errors import InputError, missing_extra


def dumped(fields: Mapping[str, Any]) -> str:
    """One JSON object, with null for what is not finite."""
    return json.dumps(_plain(fields), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write the file into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}.") from error


def check_writable(path: Path) -> None:
    if path.name.lower().endswith((".nl", ".nl.gz")):
        raise InputError(f"{path} would be overwritten, but is named like a model. Give another.")
    with writing(path):
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Give a file's name.")
        if not path.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {path.parent}.")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise InputError(f"cannot write {path}: permission denied.")


def check_picture(path: Path) -> None:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise missing_extra("Drawing a picture", "plot") from error
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path} does not name a kind of picture. End it in .png, .svg or .pdf.")
    check_writable(path)
