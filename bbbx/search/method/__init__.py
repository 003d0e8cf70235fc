"""The paper's method. Read `_sweep.py` first."""
