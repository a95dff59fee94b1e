"""Everything that chooses weights."""
