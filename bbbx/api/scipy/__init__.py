"""SciPy's `minimize` and `milp`, and their forms of argument. Read `_minimize.py` first."""
