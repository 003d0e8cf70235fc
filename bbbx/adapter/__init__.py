"""Turns a general local solver into a backend. Read `_adapt.py` first."""
