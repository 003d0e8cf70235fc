"""Tables, curves, indicators and either-or, written with Booleans. Read `_formulate.py` first."""
