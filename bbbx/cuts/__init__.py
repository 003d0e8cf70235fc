"""Probing, tangents and cuts. Read `_separation.py` first, and `_strengthen.py` for the root."""
