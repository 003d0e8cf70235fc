"""What a search holds: its path, its shared state and its solvers. Read `_path.py` first."""
