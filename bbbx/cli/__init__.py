"""The `bbbx` command. Read `_main.py` first."""
