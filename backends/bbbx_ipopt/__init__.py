"""The `ipopt` backend. It needs the `ipopt` extra."""

from bbbx_ipopt._backend import Ipopt

__all__ = ["Ipopt"]
