"""The branch and bound. Read `method/_sweep.py` first, beside the paper."""
