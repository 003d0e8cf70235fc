"""The paper's method. Read `_tree_search.py` first."""
