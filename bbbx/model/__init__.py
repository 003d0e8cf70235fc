"""The flat model that the search and the backends see. Read `_model.py` first."""
