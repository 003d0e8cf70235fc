"""Find backends, criteria, rankers and splitters by name, and make them ready for a search."""

import difflib
import functools
import inspect
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, NamedTuple

import numpy as np

from bbbx.base._errors import BBBXError, InputError, MissingExtraError, PluginError
from bbbx.plugins._naming import Naming
from bbbx.plugins._protocols import Capabilities

Kind = Literal["backend", "criterion", "ranker", "splitter"]

GROUPS: dict[Kind, str] = {
    "backend": "bbbx.backends",
    "criterion": "bbbx.criteria",
    "ranker": "bbbx.rankers",
    "splitter": "bbbx.splitters",
}
_SHAPES: dict[Kind, str] = {
    "backend": "an object with a method prepare(model)",
    "criterion": "a function criterion(node) that returns a bbbx.Branch",
    "ranker": "a function ranker(node, fivs) that returns the variables to fix",
    "splitter": "a function splitter(node) that returns a bbbx.Split",
}


class Plugin(NamedTuple):
    """A plugin that is ready to use, and what messages call it."""

    name: str
    target: Any
    capabilities: Capabilities = Capabilities()
    #: What its nodes say about the variables. A solve fills this in.
    naming: Naming = Naming((), np.zeros(0, bool))


class PluginInfo(NamedTuple):
    """An installed plugin. Its text comes from other packages, so show it as plain text."""

    group: str
    name: str
    source: str  # the distribution that provides it
    summary: str  # the first line of its docstring
    error: str | None  # why it cannot be used


def _declared(target: Any) -> Capabilities:
    owner = target if inspect.isfunction(target) else type(target)
    declared = None if hasattr(target, "__wrapped__") else vars(owner).get("capabilities")
    return declared if isinstance(declared, Capabilities) else Capabilities()


def resolve(kind: Kind, spec: Any, options: Mapping[str, Any] | None = None) -> Plugin:
    """Turn a name, a class or an object into a plugin. A class gets `options` as keywords."""
    if isinstance(spec, Plugin):
        name, target = spec.name, spec.target
    else:
        name = name_of(spec)
        target = _load(kind, _entry(kind, spec)) if isinstance(spec, str) else spec
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"the options of {kind} {name!r} must be a dict, not {options!r}")
    if isinstance(target, type):
        target = _construct(f"{kind} {name!r}", target, options or {})
    elif options:
        raise InputError(
            f"{kind} {name!r} is a ready object, so it takes no options. "
            "Give options together with a name or a class."
        )
    if not callable(getattr(target, "prepare", None) if kind == "backend" else target):
        error = PluginError if isinstance(spec, str) else InputError
        raise error(f"{name!r} is not a {kind}: a {kind} is {_SHAPES[kind]}")
    return Plugin(name, target, _declared(target))


def name_of(spec: Any) -> str:
    """What messages and tables call a plugin."""
    if isinstance(spec, str):
        return spec
    if isinstance(spec, Plugin):
        return spec.name
    if isinstance(spec, functools.partial):
        return name_of(spec.func)
    return str(getattr(spec, "__name__", type(spec).__name__))


def describe() -> list[PluginInfo]:
    """Load every installed plugin, and say what it is or why it cannot be used."""
    return [
        _description(kind, entry)
        for kind in GROUPS
        for rivals in _registry(kind).values()
        for entry in rivals
    ]


def _description(kind: Kind, entry: EntryPoint) -> PluginInfo:
    summary, error = "", None
    try:
        if _entry(kind, entry.name) is not entry:
            raise PluginError(f"the name {entry.name!r} belongs to a built-in {kind}")
        summary = (inspect.getdoc(_load(kind, entry)) or "").partition("\n")[0]
        resolve(kind, entry.name)
    except BBBXError as failure:
        error = str(failure)
    return PluginInfo(GROUPS[kind], entry.name, _source(entry), summary, error)


@functools.cache
def _installed() -> Any:
    return entry_points()


@functools.cache
def _registry(kind: Kind) -> dict[str, list[EntryPoint]]:
    """For each name, the entry points that claim it: nearly always one."""
    registry: dict[str, list[EntryPoint]] = {}
    for entry in _installed().select(group=GROUPS[kind]):
        registry.setdefault(entry.name, []).append(entry)
    return dict(sorted(registry.items()))


def _source(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else "unknown"


def _entry(kind: Kind, name: str) -> EntryPoint:
    registry = _registry(kind)
    if name not in registry:
        known = ", ".join(registry) or "none, so bbbx is not installed: run pip install ."
        raise InputError(f"unknown {kind} {name!r}{_hint(name, registry)}. Known: {known}")
    rivals = registry[name]
    if len(rivals) > 1:
        rivals = [entry for entry in rivals if _source(entry) == "bbbx"] or rivals
    if len(rivals) > 1:
        sources = " and ".join(sorted(map(_source, rivals)))
        raise PluginError(
            f"{kind} {name!r} is provided by {sources}. Uninstall one, or pass the object itself."
        )
    return rivals[0]


def _hint(name: Any, known: Any) -> str:
    close = difflib.get_close_matches(str(name), list(known), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def _load(kind: Kind, entry: EntryPoint) -> Any:
    try:
        return entry.load()
    except MissingExtraError:
        raise
    except (Exception, SystemExit) as failure:
        raise PluginError(
            f"{kind} {entry.name!r} from {_source(entry)} could not be loaded: "
            f"{type(failure).__name__}: {failure}"
        ) from failure


def _construct(label: str, cls: type, options: Mapping[str, Any]) -> Any:
    if options:
        _check_options(label, cls, options)
    try:
        return cls(**options)
    except BBBXError:
        raise
    except Exception as failure:
        raise PluginError(
            f"{label} could not be created: {type(failure).__name__}: {failure}"
        ) from failure


def _check_options(label: str, cls: type, options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(cls).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for option in options:
        if option not in parameters:
            raise InputError(
                f"{label} has no option {option!r}{_hint(option, parameters)}. "
                f"Its options: {', '.join(parameters) or 'none'}"
            )
