"""The entry point: choose the command, and turn deliberate errors into messages."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from bbbx.base._errors import BBBXError
from bbbx.base._text import printable
from bbbx.cli import _ampl
from bbbx.cli._parser import build_parser

_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(words)
        sys.stdout.flush()
    except BBBXError as error:
        _tell("error", error)
        return _BAD_INPUT
    except MemoryError:
        _tell("error", "the problem is too large for the memory that is free.")
        return _BAD_INPUT
    except KeyboardInterrupt:
        print("bbbx: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes again at exit, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    return 0


def _run(words: list[str]) -> None:
    if "-AMPL" in words:
        _ampl.run([word for word in words if word != "-AMPL"])
    elif words == ["-="]:
        print(_ampl.describe_options())
    else:
        options = build_parser().parse_args(words)
        options.run(options)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    _tell("warning", message)


def _tell(kind: str, message: object) -> None:
    lines = map(printable, str(message).split("\n"))
    print(f"bbbx: {kind}:", "\n".join(lines), file=sys.stderr)
