"""The version of bbbx."""

VERSION = "0.1.0"
