"""Everything that chooses weights: see `policies`, `critics`, `risk` and `static`."""
