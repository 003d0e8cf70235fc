"""The user's problem, and its way to a flat model and back. Read `_instance.py` first."""
