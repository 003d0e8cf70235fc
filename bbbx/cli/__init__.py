"""The `bbbx` command."""
