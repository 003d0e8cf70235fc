"""Checks on the options that most backends have."""

import math
import numbers
from typing import Any

from bbbx.base._errors import InputError


def require_positive(name: str, value: Any, *, whole: bool = False) -> None:
    """Raise `bbbx.InputError` unless the option `name` is a positive number, or a whole one."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not 0 < float(value) < math.inf:
        wanted = "a positive whole number" if whole else "a positive number"
        raise InputError(f"the backend option {name} must be {wanted}, not {value!r}")
