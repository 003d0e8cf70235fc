"""Options as the AMPL Solver Library reads them: `key=value` or `key value`, perhaps in quotes."""

import difflib
import re
from collections.abc import Iterator
from typing import Any

from bbbx.base._errors import InputError
from bbbx.cli._settings import SETTINGS, SWITCH, TEXT
from bbbx.formats._foreign_options import translate_options

#: A word, and the value that an = joins to it.
_Item = tuple[str, str | None]

# Within quotes, a doubled one stands for itself.
_QUOTED = r""""(?:[^"]|"")*"|'(?:[^']|'')*'"""
_ITEM = re.compile(rf"({_QUOTED}|[^\s=]+)(?:\s*=\s*({_QUOTED}|\S+))?")
_UNQUOTED_VALUE = re.compile(r"""([^\s=]+)=([^\s"'].*)""", re.DOTALL)


def read_settings(environment: str, words: list[str]) -> tuple[dict[str, Any], list[str]]:
    """The settings from the text of a variable and then from a command's words, and warnings."""
    given: dict[str, str | None] = {}
    for items in (_items(environment), [item for word in words for item in _items_of_word(word)]):
        for key, text in _pairs(items):
            given.pop(key, None)  # it moves behind any other name for the same option
            given[key] = text
    options, remarks = translate_options(given)
    return {key: _parsed(key, value) for key, value in options.items()}, remarks


def _items(text: str) -> list[_Item]:
    return [(word, value or None) for word, value in _ITEM.findall(text)]


def _items_of_word(word: str) -> list[_Item]:
    """Pyomo and JuMP pass a text that has spaces, such as a path, as one word with no quotes."""
    if match := _UNQUOTED_VALUE.fullmatch(word):
        setting = SETTINGS.get(match[1].lower())
        if setting.kind is TEXT if setting else "=" not in match[2]:
            return [(match[1], match[2])]
    return _items(word) if "=" in word or _is_key(word.partition(" ")[0]) else [(word, None)]


def _pairs(items: list[_Item]) -> Iterator[_Item]:
    """Keys and their values. A switch alone means 1."""
    waiting = items[::-1]
    while waiting:
        word, text = waiting.pop()
        key = word.lower()
        setting = SETTINGS.get(key)
        if text is None and waiting and waiting[-1][1] is None:
            takes_any_word = setting is not None and setting.kind is TEXT
            if takes_any_word or not _is_key(waiting[-1][0]):
                text = waiting.pop()[0]
        if text is None:
            yield key, "1" if setting and setting.kind is SWITCH else None
        else:
            yield key, _unquoted(text)


def _is_key(word: str) -> bool:
    ours, _ = translate_options({word.lower(): None})
    return ours.keys() <= SETTINGS.keys()


def _unquoted(text: str) -> str:
    return text[1:-1].replace(2 * text[0], text[0]) if re.fullmatch(_QUOTED, text) else text


def _parsed(key: str, value: Any) -> Any:
    if key not in SETTINGS:
        close = difflib.get_close_matches(key, SETTINGS, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else ""
        raise InputError(f"unknown option {key!r}. {hint}The options are: {', '.join(SETTINGS)}.")
    if value is None:
        raise InputError(f"the option {key} has no value. Write {key}=VALUE.")
    kind = SETTINGS[key].kind
    try:
        return kind.parse(str(value))
    except ValueError:
        raise InputError(f"the option {key} must be {kind.expected}, got {value!r}.") from None
