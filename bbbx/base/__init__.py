"""Names and helpers that know nothing of optimisation. Read `_tolerances.py` first."""
