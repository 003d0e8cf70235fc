"""Local search on the user's own model, by its values alone. Read `_tabu.py` first."""
