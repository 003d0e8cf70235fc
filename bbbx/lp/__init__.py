"""Linear programs, their cuts and their bounds. Read `_relaxation.py` first."""
