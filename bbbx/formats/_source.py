"""The bytes of an .nl file and the names beside it, however they were saved."""

import codecs
import gzip
import itertools
import logging
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from bbbx.base._errors import InputError
from bbbx.base._text import printable

#: The largest file that is read, after decompression.
MAX_BYTES = 256 * 2**20
#: The most lines, records of the binary form, or scalar operations. Each takes far more memory than
#: its bytes do. With these two limits a process that reads a file stays within 3 GB.
MAX_RECORDS = 5_000_000

_BLOCK = 2**20
_LINE_BREAK = re.compile(rb"\r\n?|\n")
_log = logging.getLogger("bbbx")
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def read_bytes(path: Path) -> bytes:
    """A file's contents: decompressed, without a byte-order mark, and with wide text as UTF-8."""
    try:
        with path.open("rb") as file:
            compressed = file.peek(2).startswith(b"\x1f\x8b")
            data = (gzip.GzipFile(fileobj=file) if compressed else file).read(MAX_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{printable(path)}: the gzip data is damaged or cut short ({error}). "
            "Copy or compress the file again."
        ) from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {printable(path)}: {cause}.") from error
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{printable(path)} holds more than {MAX_BYTES >> 20} MiB, which is the most that "
            "bbbx reads. The binary form of .nl is often smaller."
        )
    for encoding in _WIDE_ENCODINGS:
        if data.startswith(("\ufeff".encode(encoding), "g".encode(encoding))):
            data = data.decode(encoding, errors="replace").encode()
            break
    return data.removeprefix(codecs.BOM_UTF8)


def too_long(name: str, what: str) -> InputError:
    return InputError(
        f"{name} has more than {MAX_RECORDS:,} {what}, which is the most that bbbx reads. "
        "State a model of this size in JAX, with arrays."
    )


def lines_of(name: str, data: bytes) -> Iterator[bytes]:
    """A text's lines, cut a block at a time, since each takes 40 bytes more as an object."""
    return itertools.chain.from_iterable(_counted(name, map(bytes.splitlines, _blocks(data))))


def _counted(name: str, blocks: Iterator[list[bytes]]) -> Iterator[list[bytes]]:
    count = 0
    for lines in blocks:
        count += len(lines)
        if count > MAX_RECORDS:
            raise too_long(name, "lines")
        yield lines


def _blocks(data: bytes) -> Iterator[bytes]:
    start = 0
    while line_break := _LINE_BREAK.search(data, start + _BLOCK):
        yield data[start : line_break.end()]
        start = line_break.end()
    yield data[start:]


def stub_of(path: Path) -> str:
    """The path without .nl or .nl.gz, to which AMPL adds .col, .row and .sol."""
    for suffix in (".gz", ".nl"):
        if path.suffix.lower() == suffix:
            path = path.with_suffix("")
    return str(path)


def read_names(path: Path, counts: tuple[int, ...]) -> list[str] | None:
    """The lines of a .col or .row file, if it exists and has one of these numbers of lines."""
    if not path.is_file():
        return None
    lines = list(filter(None, map(bytes.strip, lines_of(printable(path), read_bytes(path)))))
    if len(lines) not in counts:
        _log.warning(
            "bbbx: ignoring %s, which has %d names where the .nl file needs %d.",
            *(printable(path), len(lines), counts[0]),
        )
        return None
    return [printable(_decode(line)) for line in lines]


def _decode(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")
