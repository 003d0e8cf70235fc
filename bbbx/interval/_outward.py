"""The unit of rounding, where the search imports it from."""

from bbbx.operators._outward import ULP

__all__ = ["ULP"]
