"""The version of bbbx, and the packages that come with it."""

VERSION = "0.1.0"
BUILT_IN = ("bbbx", "bbbx_criteria", "bbbx_grg", "bbbx_ipopt", "bbbx_slsqp")
