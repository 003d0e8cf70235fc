"""`bbbx STUB -AMPL`: read STUB.nl and write STUB.sol, as AMPL, Pyomo and JuMP expect."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from bbbx.base._errors import InputError
from bbbx.cli._output import check_writable, writing
from bbbx.cli._settings import SETTINGS, SWITCH, solve_file
from bbbx.formats._sol import headline, sol_text
from bbbx.formats._source import stub_of

#: What other solvers call the same settings.
ALIASES = {
    "timelim": "time_limit",
    "timelimit": "time_limit",
    "mipgap": "rel_gap",
    "bonmin.time_limit": "time_limit",
    "bonmin.node_limit": "node_limit",
    "bonmin.allowable_fraction_gap": "rel_gap",
    "bonmin.allowable_gap": "abs_gap",
}
_ENVIRONMENT = "bbbx_options"
_TOKEN = re.compile(r""""([^"]*)"|'([^']*)'|([^\s=]+)""")


def run(words: list[str]) -> None:
    """`words` are the stub and its options, which override those in the environment."""
    if not words:
        raise InputError("-AMPL needs a model. The call is: bbbx STUB -AMPL [key=value ...]")
    stub, *given = words
    options = [*_pairs(_tokens(os.environ.get(_ENVIRONMENT, ""))), *_pairs(_split(given))]
    settings = dict(_setting(key, text) for key, text in options if key != "wantsol")
    model = Path(stub if stub.lower().endswith((".nl", ".nl.gz")) else f"{stub}.nl")
    answer = Path(f"{stub_of(model)}.sol")
    if os.path.exists(model):
        check_writable(answer)
    loaded, result = solve_file(model, settings)
    duals = None if result.multipliers is None else loaded.duals(result.multipliers)
    with writing(answer):
        answer.write_bytes(
            sol_text(loaded.header, result, duals).encode("ascii", "backslashreplace")
        )
    print(headline(result))


def describe_options() -> str:
    lines = [f"{name:<32}{setting.help}" for name, setting in SETTINGS.items()]
    return "\n".join(lines + [f"{alias:<32}the same as {name}" for alias, name in ALIASES.items()])


def _tokens(text: str) -> Iterator[str]:
    return ("".join(groups) for groups in _TOKEN.findall(text))


def _split(words: Iterable[str]) -> Iterator[str]:
    """The shell has dealt with quotes, so a value keeps its spaces."""
    return (token for word in words for token in word.split("=", 1) if token)


def _pairs(tokens: Iterable[str]) -> Iterator[tuple[str, str | None]]:
    """Keys and values, from `key=value` or `key value`. A switch alone means 1."""
    waiting = list(tokens)
    while waiting:
        key = waiting.pop(0).lower()
        key = ALIASES.get(key, key)
        is_switch = key in SETTINGS and SETTINGS[key].kind is SWITCH
        if is_switch and (not waiting or waiting[0].lower() in {*SETTINGS, *ALIASES, "wantsol"}):
            yield key, "1"
        else:
            yield key, waiting.pop(0) if waiting else None


def _setting(key: str, text: str | None) -> tuple[str, Any]:
    if key not in SETTINGS:
        raise InputError(f"unknown option {key!r}. The options are: {', '.join(SETTINGS)}.")
    kind = SETTINGS[key].kind
    if text is None:
        raise InputError(f"the option {key} has no value. Write {key}=VALUE.")
    try:
        return key, kind.parse(text)
    except ValueError:
        raise InputError(f"the option {key} must be {kind.expected}, got {text!r}.") from None
