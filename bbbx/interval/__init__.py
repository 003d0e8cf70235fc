"""Ranges over a box, of a tape and of a model. Read `_forward.py` first."""
