"""Saving and resuming a search. Read `_checkpoint.py` first."""
