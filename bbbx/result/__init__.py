"""What a solve returns, as objects, text and JSON. Read `_result.py` first."""
