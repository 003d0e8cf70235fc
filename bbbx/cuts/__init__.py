"""A tighter relaxation at the root. Read `_strengthen.py` first."""
