"""Static solvers behind the `Agent` protocol."""
