"""Numba's decorators, the cache, and compiling on all cores. Read `_decorators.py` first."""
