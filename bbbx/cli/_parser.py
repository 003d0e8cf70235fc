"""The arguments of the commands."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

import bbbx
from bbbx.base._errors import InputError
from bbbx.cli._settings import SETTINGS, SWITCH, ValueKind

_EPILOG = """\
As a solver for Pyomo, JuMP or AMPL: bbbx STUB -AMPL [key=value ...]. 'bbbx -=' lists the keys.
The exit status is 0 when the search ran, whatever it found, and 2 for bad input."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **details: Any) -> None:
        super().__init__(allow_abbrev=False, **details)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\nSee: {self.prog} --help")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bbbx",
        description="Solve mixed-integer nonlinear programs by Bounded Branch and Bound.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("-v", "--version", action="version", version=f"bbbx {bbbx.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("solve", "solve an .nl file", _add_solve),
        ("describe", "say what is linear or convex in an .nl file, and what is not", _add_describe),
        ("diagnose", "find the constraints that make an .nl file infeasible", _add_diagnose),
        (
            "compare",
            "rank criteria, rankers, backends or splitters on some .nl files",
            _add_compare,
        ),
        ("plugins", "list the installed plugins", lambda command: None),
        ("compile", "compile every kernel now, so that no solve has to", _add_compile),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, metavar="FILE.nl", help="text or binary, or gzipped")


def _add_describe(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    _add_settings(command, ["convex"])


def _add_diagnose(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    _add_settings(command, (n for n in SETTINGS if n not in ("checkpoint", "keep", "progress")))
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the diagnosis as one JSON object")
    add("--progress", action="store_true", default=None, help="report progress, also in a log")
    add("-q", "--quiet", action="store_false", dest="progress", help="report no progress")


def _add_solve(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    _add_settings(command, (name for name in SETTINGS if name != "progress"))
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--progress", action="store_true", default=None, help="report progress, also in a log")
    add("-q", "--quiet", action="store_false", dest="progress", help="report no progress")
    add("--trace", action="store_true", help="print each node of the tree")
    add("--plot-tree", type=Path, metavar="FILE", help="draw the tree")
    add("--plot-progress", type=Path, metavar="FILE", help="draw the incumbent and the bound")


def _add_compare(command: argparse.ArgumentParser) -> None:
    command.add_argument("files", nargs="+", type=Path, metavar="FILE.nl")
    methods = command.add_argument_group("methods (default: the paper's five criteria)")
    for plugins in ("criteria", "rankers", "backends", "splitters"):
        methods.add_argument(f"--{plugins}", nargs="+", metavar="NAME", help=f"{plugins} to rank")
    _add_settings(command, (n for n in SETTINGS if n not in ("checkpoint", "keep", "progress")))
    add = command.add_argument_group("output").add_argument
    add("--csv", type=Path, metavar="FILE", help="write the runs and the rankings")
    add("--plot", type=Path, metavar="FILE", help="draw the performance profile")


def _add_compile(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("-q", "--quiet", action="store_false", dest="progress", help="report no progress")


def _add_settings(command: argparse.ArgumentParser, names: Iterable[str]) -> None:
    add = command.add_argument_group("search").add_argument
    for name in names:
        flag, (kind, placeholder, text) = f"--{name.replace('_', '-')}", SETTINGS[name]
        if kind is SWITCH:
            add(flag, action=argparse.BooleanOptionalAction, help=text)
        else:
            add(flag, type=_checked(kind), metavar=placeholder, help=text)


def _checked(kind: ValueKind) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return kind.parse(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {kind.expected}, got {text!r}") from None

    return parse
