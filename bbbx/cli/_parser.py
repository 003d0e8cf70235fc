"""The arguments of the commands."""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NoReturn

import bbbx
from bbbx.base._errors import InputError
from bbbx.cli import _commands
from bbbx.cli._settings import SETTINGS, SWITCH, ValueKind

_EPILOG = """\
As a solver for Pyomo, JuMP or AMPL: bbbx STUB -AMPL [key=value ...]. 'bbbx -=' lists the keys.
The exit status is 0 when the search ran, whatever it found, and 2 for bad input."""
_OF_ANY_SEARCH = [name for name in SETTINGS if name not in ("checkpoint", "keep", "progress")]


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

    def add_command(name: str, run: Callable[..., None], summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=run)
        return command

    command = add_command("solve", _commands.solve, "solve an .nl file")
    _add_file(command, (name for name in SETTINGS if name != "progress"))
    add = _add_output(command, "result")
    add("--trace", action="store_true", help="print each node of the tree")
    add("--plot-tree", type=Path, metavar="FILE", help="draw the tree")
    add("--plot-progress", type=Path, metavar="FILE", help="draw the incumbent and the bound")

    summary = "say what is linear or convex in an .nl file, and what is not"
    _add_file(add_command("describe", _commands.describe, summary), ["convex"])

    summary = "find the constraints that make an .nl file infeasible"
    command = add_command("diagnose", _commands.diagnose, summary)
    _add_file(command, _OF_ANY_SEARCH)
    _add_output(command, "diagnosis")

    summary = "rank criteria, rankers, backends or splitters on some .nl files"
    command = add_command("compare", _commands.compare, summary)
    command.add_argument("files", nargs="+", type=Path, metavar="FILE.nl")
    add = command.add_argument_group("methods (default: the paper's five criteria)").add_argument
    for plugins in ("criteria", "rankers", "backends", "splitters"):
        add(f"--{plugins}", nargs="+", metavar="NAME", help=f"{plugins} to rank")
    _add_settings(command, _OF_ANY_SEARCH)
    add = command.add_argument_group("output").add_argument
    add("--csv", type=Path, metavar="FILE", help="write the runs and the rankings")
    add("--plot", type=Path, metavar="FILE", help="draw the performance profile")

    add_command("plugins", _commands.plugins, "list the installed plugins")

    summary = "compile every kernel now, so that no solve has to"
    _add_quiet(add_command("compile", _commands.compile_kernels, summary).add_argument)
    return parser


def _add_file(command: argparse.ArgumentParser, settings: Iterable[str]) -> None:
    command.add_argument("file", type=Path, metavar="FILE.nl", help="text or binary, or gzipped")
    _add_settings(command, settings)


def _add_output(command: argparse.ArgumentParser, answer: str) -> Callable[..., Any]:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help=f"print the {answer} as one JSON object")
    add("--progress", action="store_true", default=None, help="report progress, also in a log")
    _add_quiet(add)
    return add


def _add_quiet(add: Callable[..., Any]) -> None:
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
