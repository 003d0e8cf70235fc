"""Rewrites of the model before the search. Read `_prepare.py` first."""
