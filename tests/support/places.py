"""Where the repository, its fixtures and the outside data are."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
SHARED = Path(os.environ.get("BBBX_SHARED", ROOT.parent / "shared"))


class Shared:
    """`shared / "minlplib"` is a path in the outside data. Without that folder, the test skips."""

    def __truediv__(self, path):
        if not (folder := SHARED / Path(path).parts[0]).is_dir():
            pytest.skip(f"no outside data at {folder}: see CONTRIBUTING.md")
        return SHARED / path
