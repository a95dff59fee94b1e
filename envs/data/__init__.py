"""From files and DataFrames to a `Market`."""
