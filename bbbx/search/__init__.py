"""The branch and bound. Read `method/_tree_search.py` first, beside the paper."""
