"""Which tree searches run, in what order, and what runs beside them. Read `_stages.py` first."""
