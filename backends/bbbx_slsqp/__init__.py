"""The `slsqp` backend."""

from bbbx_slsqp._backend import SLSQP

__all__ = ["SLSQP"]
