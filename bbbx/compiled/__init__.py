"""Numba's decorators, and a deadline that leaves out compiling. Read `_decorators.py` first."""
