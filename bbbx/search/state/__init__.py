"""What a search holds: its path, its progress and its tools. Read `_path.py` first."""
