"""From files and DataFrames to a `Market`."""

from rlpo.envs.data.load import load_market

__all__ = ["load_market"]
