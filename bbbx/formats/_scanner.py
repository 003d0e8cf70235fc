"""The fields of an .nl file, in its text and its binary form.

Both forms are the same sequence of records. A record may start with a letter, and its fields are
given by a layout: `i` an integer, `h` a short one, `d` a number, `s` a name.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import repeat
from operator import itemgetter
from typing import Any

from bbbx.base._errors import InputError
from bbbx.base._text import printable
from bbbx.formats._source import MAX_RECORDS, lines_of, too_long

CUT_SHORT = "The file may be cut short: write or copy it again."

_PARSERS: dict[str, Callable[[bytes], Any]] = {"i": int, "h": int, "d": float, "s": bytes}
_WORDS = {"i": "an integer", "h": "an integer", "d": "a number", "s": "a name"}


class Scanner(ABC):
    """A position in a file."""

    name: str

    @abstractmethod
    def more(self) -> bool:
        """Whether a record is left."""

    @abstractmethod
    def letter(self) -> str:
        """Start a record that begins with a letter."""

    @abstractmethod
    def fields(self, layout: str) -> Any:
        """The rest of that record."""

    @abstractmethod
    def record(self, layout: str) -> Any:
        """A whole record that has no letter."""

    @abstractmethod
    def place(self) -> str:
        """Where the current record is, in words."""

    def error(self, cause: str) -> InputError:
        """The error for a fault in the current record."""
        return InputError(f"{self.name}, {self.place()}: {cause}")

    def within(self, index: int, count: int, what: str) -> int:
        """Check the index of a variable, constraint or objective."""
        if not 0 <= index < count:
            raise self.error(f"there is no {what} {index}: the header declares {count}.")
        return index

    def _ended(self) -> InputError:
        return self.error(f"the file ends too early. {CUT_SHORT}")


class TextScanner(Scanner):
    """One record on each line. Blank lines and what follows a # are ignored."""

    def __init__(self, name: str, data: bytes) -> None:
        self.name = name
        lines = lines_of(name, data)
        if b"#" in data:
            lines = map(itemgetter(0), map(bytes.partition, lines, repeat(b"#")))
        #: The lines that are not blank, with their numbers.
        self._lines = filter(itemgetter(1), enumerate(map(bytes.strip, lines), 1))
        self._next = next(self._lines, None)
        self._number = 0
        self._line = self._rest = b""

    def more(self) -> bool:
        return self._next is not None

    def letter(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return chr(line[0])

    def fields(self, layout: str) -> Any:
        words = self._rest.split(None, len(layout))
        # Python would read 1_0 as 10.
        if len(words) == len(layout) and (b"_" not in self._rest or "s" in layout):
            try:
                if layout == "id":
                    return int(words[0]), float(words[1])
                if len(layout) == 1:
                    return (_PARSERS[layout](words[0]),)
                return [_PARSERS[kind](word) for kind, word in zip(layout, words, strict=True)]
            except ValueError:
                pass
        expected = " and ".join(_WORDS[kind] for kind in layout) or "nothing"
        after = "" if self._rest is self._line else f" after '{printable(chr(self._line[0]))}'"
        raise self.error(f"expected {expected}{after}, but the line is '{self.shown()}'.")

    def record(self, layout: str) -> Any:
        self._rest = self.line()
        return self.fields(layout)

    def place(self) -> str:
        return f"line {max(self._number, 1)}"

    def line(self) -> bytes:
        """The next line that is not blank."""
        if self._next is None:
            raise self._ended()
        self._number, self._line = self._next
        self._next = next(self._lines, None)
        return self._line

    def shown(self) -> str:
        """The start of the current line, fit for a message."""
        return printable(self._line[:60].decode(errors="replace"))


class BinaryScanner(Scanner):
    """Packed fields, after a header that is text."""

    def __init__(self, name: str, data: bytes, start: int, byte_order: str) -> None:
        self.name = name
        self._data, self._byte_order = data, byte_order
        self._start = self._position = start
        self._end = len(data.rstrip(b"\r\n"))
        self._records = 0

    def more(self) -> bool:
        return self._position < self._end

    def letter(self) -> str:
        return chr(self.record("B")[0])

    def fields(self, layout: str) -> Any:
        if layout.endswith("s"):
            *numbers, length = self.fields(layout[:-1] + "I")
            return (*numbers, *self._unpack(f"{length}s"))
        return self._unpack(layout)

    def record(self, layout: str) -> Any:
        self._start = self._position
        self._records += 1
        if self._records > MAX_RECORDS:
            raise too_long(self.name, "records")
        return self._unpack(layout)

    def place(self) -> str:
        return f"byte {self._start}"

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        layout = self._byte_order + layout
        try:
            values = struct.unpack_from(layout, self._data, self._position)
        except struct.error:
            raise self._ended() from None
        self._position += struct.calcsize(layout)
        return values
