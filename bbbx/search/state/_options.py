"""The options of a solve, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbbx.base._errors import InputError
from bbbx.search.state._features import CLASSIC, DEFAULT, Features

SHIFTS = ("per-variable", "uniform", "none")


@dataclass(frozen=True)
class Options:
    """What decides the course of a search. `solve` documents each."""

    classic: bool = False
    prove: bool | None = None
    rel_gap: float = 1e-6
    abs_gap: float | None = None
    keep: int = 1
    auxiliary: bool = True
    refusal: bool = True
    interruption: bool = True
    shift: str = "per-variable"

    @property
    def features(self) -> Features:
        """`classic` is a preset: this is the one place in which the search reads it."""
        return CLASSIC if self.classic else DEFAULT

    def __post_init__(self) -> None:
        for name in ("classic", "auxiliary", "refusal", "interruption"):
            check_flag(name, getattr(self, name))
        if self.prove is not None:
            object.__setattr__(self, "prove", check_flag("prove", self.prove))
        for name in ("rel_gap",) if self.abs_gap is None else ("rel_gap", "abs_gap"):
            if check_amount(name, getattr(self, name)) == math.inf:
                raise InputError(f"{name} must be finite")
        check_count("keep", self.keep, least=1)
        if self.shift not in SHIFTS:
            raise InputError(f"shift must be one of {', '.join(SHIFTS)}, not {self.shift!r}")


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_amount(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value) >= 0:
        raise InputError(f"{name} must be a number that is not negative, not {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)
