"""MINLPLib's table of instances, instancedata.csv: what the library knows of each one."""

import codecs
import csv
import math
from dataclasses import dataclass
from pathlib import Path

from race_solvers import ABSOLUTE_GAP, RELATIVE_GAP

#: Those that we read, of about 80.
COLUMNS = (
    *("name", "convex", "objsense", "primalbound", "dualbound"),
    *("nvars", "nbinvars", "nintvars", "ncons"),
)


class TableError(Exception):
    """The table cannot be read. The message says where, and why."""


@dataclass(frozen=True)
class Entry:
    """One instance. The bounds are in its own sense, and NaN where the library has none."""

    name: str
    convex: bool
    sense: str
    primal: float
    dual: float
    variables: int
    integers: int
    constraints: int

    @property
    def doubt(self) -> str:
        """Why `primal` is not a proved optimum, within the race's gaps. Empty if it is one."""
        if not math.isfinite(self.primal):
            return "the table has no point for it"
        if not math.isfinite(self.dual):
            return "the table has no bound for it"
        if abs(self.primal - self.dual) > max(RELATIVE_GAP * abs(self.primal), ABSOLUTE_GAP):
            return f"the table's point has {self.primal:.10g}, and its bound is {self.dual:.10g}"
        return ""


def read_table(path: Path, names: set[str]) -> dict[str, Entry]:
    """The entries that the table has for these names. Other rows are not looked at."""
    entries: dict[str, Entry] = {}
    lines = _text(path).splitlines(keepends=True)
    start, delimiter, header = _header(path, lines)
    rows = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in rows:
            row = dict(zip(header, map(str.strip, cells), strict=False))
            if row.get("name") in names:
                if len(cells) < len(header) or any(map(str.strip, cells[len(header) :])):
                    raise ValueError(f"it has {len(cells)} cells, and the header {len(header)}")
                entry = _entry(row)
                if repr(entries.setdefault(entry.name, entry)) != repr(entry):  # NaN ≠ NaN
                    raise ValueError(f"{entry.name} has an earlier row, with other values")
    except (ValueError, csv.Error) as error:
        raise TableError(f"{path}, line {start + rows.line_num}: {error}.") from None
    return entries


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # Our columns are ASCII, so the code page of the others does not matter.
    return data.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """The number of the header's line, the delimiter, and the columns.

    The library writes semicolons, and a spreadsheet may have changed them or added a title.
    """
    missing = set(COLUMNS)
    for number, line in enumerate(lines[:10], start=1):
        for delimiter in ";,\t":
            header = [cell.strip().strip('"').lower() for cell in line.split(delimiter)]
            if twice := [column for column in COLUMNS if header.count(column) > 1]:
                raise TableError(f"{path}, line {number}: there are two columns {twice[0]}.")
            missing = min(missing, set(COLUMNS) - set(header), key=len)
            if not missing:
                return number, delimiter, header
    raise TableError(
        f"{path} is not MINLPLib's instancedata.csv: it has no column {', '.join(sorted(missing))}."
    )


def _entry(row: dict[str, str]) -> Entry:
    return Entry(
        row["name"],
        convex=_word(row, "convex", ("true", "false", "")) == "true",  # empty if it is not known
        sense=_word(row, "objsense", ("min", "max")),
        primal=_bound(row, "primalbound"),
        dual=_bound(row, "dualbound"),
        variables=_count(row, "nvars"),
        integers=_count(row, "nbinvars") + _count(row, "nintvars"),
        constraints=_count(row, "ncons"),
    )


def _word(row: dict[str, str], column: str, allowed: tuple[str, ...]) -> str:
    if (word := row[column].lower()) not in allowed:
        raise ValueError(f"{column} is {row[column]!r}, and must be {allowed[0]} or {allowed[1]}")
    return word


def _bound(row: dict[str, str], column: str) -> float:
    try:
        return float(row[column] or "nan")
    except ValueError:
        raise ValueError(f"{column} is {row[column]!r}, and not a number such as -1234.5") from None


def _count(row: dict[str, str], column: str) -> int:
    if not row[column].isdecimal():
        raise ValueError(f"{column} is {row[column]!r}, and not a whole number such as 1234")
    return int(row[column])
