"""The dual simplex method that solves all linear programs. Read `_state.py` first."""
