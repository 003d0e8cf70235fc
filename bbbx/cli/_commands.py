"""What each command does."""

import itertools
import sys
from argparse import Namespace
from typing import Any

import bbbx
from bbbx.base._text import printable
from bbbx.cli._output import check_picture, check_writable, dumped, writing
from bbbx.cli._settings import SETTINGS, run_on_file
from bbbx.compiled._everything import compile_all
from bbbx.plugins import _registry


def _settings(options: Namespace) -> dict[str, Any]:
    """The settings that were given. The others keep the defaults of `solve`."""
    given = {name: getattr(options, name, None) for name in SETTINGS}
    return {name: value for name, value in given.items() if value is not None}


def solve(options: Namespace) -> None:
    pictures = {"tree": options.plot_tree, "progress": options.plot_progress}
    pictures = {name: path for name, path in pictures.items() if path is not None}
    for path in pictures.values():
        check_picture(path)
    settings = {"progress": sys.stderr.isatty(), **_settings(options)}
    settings["record"] = options.trace or "tree" in pictures
    loaded, result = run_on_file(bbbx.solve, options.file, settings)

    trace = str(result.trace) if options.trace and result.trace is not None else None
    if options.json:
        first = {"status": result.status, "success": result.success, "gap": result.gap}
        last = {"trace": trace, "constraint_names": loaded.problem.constraint_names}
        print(dumped(first | vars(result) | last))
    else:
        print(result if trace is None else f"{trace}\n\n{result}")
    for name, path in pictures.items():
        with writing(path):
            getattr(bbbx.plot, name)(result).savefig(path)


def describe(options: Namespace) -> None:
    print(bbbx.describe(bbbx.read_nl(options.file, convex=options.convex)))


def diagnose(options: Namespace) -> None:
    settings = {"progress": sys.stderr.isatty(), **_settings(options)}
    loaded, diagnosis = run_on_file(bbbx.diagnose, options.file, settings)
    names = loaded.problem.names or [f"x[{j}]" for j in range(loaded.header.variables)]
    print(dumped(vars(diagnosis) | {"names": names}) if options.json else diagnosis)


def compare(options: Namespace) -> None:
    if options.csv:
        check_writable(options.csv)
    if options.plot:
        check_picture(options.plot)
    methods: dict[str, Any] = {
        plugins: [name for word in words for name in word.split(",") if name]
        for plugins in ("criteria", "rankers", "backends", "splitters")
        if (words := getattr(options, plugins))
    }
    study = bbbx.compare(options.files, **methods, **_settings(options))
    print(study)
    if options.csv:
        with writing(options.csv):
            study.to_csv(options.csv)
    if options.plot:
        with writing(options.plot):
            bbbx.plot.profile(study).savefig(options.plot)


def plugins(options: Namespace) -> None:
    installed = _registry.describe()
    width = max((len(plugin.name) for plugin in installed), default=0)
    for group, members in itertools.groupby(installed, lambda plugin: plugin.group):
        print(group)
        for plugin in members:
            about = plugin.summary if plugin.error is None else f"unavailable: {plugin.error}"
            print(printable(f"  {plugin.name:<{width}}  {about} [{plugin.source}]"))


def compile_kernels(options: Namespace) -> None:
    def tell(line: str) -> None:
        if options.progress:
            print(line, file=sys.stderr, flush=True)

    print(f"{compile_all(tell)} kernels are compiled and cached.")
