"""Build the race's sets from MINLPLib's .nl files and its table of instances.

    python benchmarks/race_sets.py FOLDER instancedata.csv

Both are at https://www.minlplib.org: minlplib_nl.zip, which you unpack into FOLDER, and
instancedata.csv. This copies the instances that race_sets.toml names to $BBBX_SHARED/minlplib
(default ../shared), and writes an index.csv with their optima for each set.

An instance needs a file, and a row in which the point and the bound agree within the race's gaps.
If one lacks either, nothing is written, unless you pass --partial.
"""

import argparse
import csv
import shutil
import sys
import tomllib
from pathlib import Path

from race_library import Entry, TableError, read_table
from race_scores import FOLDER

LISTS = Path(__file__).with_suffix(".toml")
HEADER = ("name", "convex", "sense", "optimum", "variables", "integers", "constraints")


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("folder", type=Path, help="holds the .nl files, at any depth")
    add("table", type=Path, help="MINLPLib's instancedata.csv")
    add("--partial", action="store_true", help="leave out the instances that cannot be raced")
    add("--replace", action="store_true", help="write over sets that are there")
    return parser


def nl_files(folder: Path) -> dict[str, Path]:
    """Of several files with one name, the least deep."""
    deepest_first = sorted(folder.rglob("*.nl"), key=lambda path: (-len(path.parts), path))
    return {path.stem: path for path in deepest_first if path.is_file()}


def obstacle(file: Path | None, entry: Entry | None) -> str:
    """Why an instance cannot be raced. Empty if it can."""
    if file is None:
        return "there is no .nl file"
    if entry is None:
        return "it is not in the table"
    return entry.doubt and f"its optimum is not proved: {entry.doubt}"


def home(name: str) -> Path:
    return FOLDER if name == "small" else FOLDER / name


def write_set(folder: Path, entries: list[Entry], files: dict[str, Path]) -> None:
    """The index comes last, so that it never lists a file that is not there."""
    folder.mkdir(parents=True, exist_ok=True)
    for entry in entries:
        source, copy = files[entry.name], folder / f"{entry.name}.nl"
        if not (copy.exists() and copy.samefile(source)):
            shutil.copyfile(source, copy)
    with (folder / "index.csv").open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(HEADER)
        for each in entries:
            sizes = (each.variables, each.integers, each.constraints)
            writer.writerow((each.name, each.convex, each.sense, each.primal, *sizes))


def build(arguments: argparse.Namespace) -> None:
    lists = tomllib.loads(LISTS.read_text(encoding="utf-8"))
    sets = {name: members.split() for name, members in lists.items()}
    names = set().union(*sets.values())

    if not arguments.folder.is_dir():
        sys.exit(f"{arguments.folder} is not a folder. If it is an archive, unpack it.")
    if not names & (files := nl_files(arguments.folder)).keys():
        sys.exit(f"{arguments.folder} has no .nl file of the race's instances.")
    if not (entries := read_table(arguments.table, names)):
        sys.exit(f"{arguments.table} has no row for any of the race's instances.")
    for name in sets:
        if (index := home(name) / "index.csv").exists() and not arguments.replace:
            sys.exit(f"{index} is there already. Pass --replace, or set BBBX_SHARED elsewhere.")

    left_out = set()
    for name in sorted(names):
        if reason := obstacle(files.get(name), entries.get(name)):
            left_out.add(name)
            print(f"{name}: {reason}", file=sys.stderr)
    if left_out == names or (left_out and not arguments.partial):
        cure = "" if left_out == names else " Pass --partial to go on without them."
        sys.exit(f"{len(left_out)} of {len(names)} cannot be raced, so nothing was written.{cure}")

    for name, members in sets.items():
        kept = [entries[member] for member in members if member not in left_out]
        write_set(home(name), kept, files)
        print(f"{name}: {len(kept)} of {len(members)} instances in {home(name)}")


def main() -> None:
    try:
        build(parser().parse_args())
    except (TableError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
