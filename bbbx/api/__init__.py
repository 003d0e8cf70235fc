"""The functions that a user calls. Read `_solve.py` first."""
