"""`python -m bbbx` is the `bbbx` command."""

import sys

from bbbx.cli._main import main

if __name__ == "__main__":
    sys.exit(main())
