"""The papers' studies, run with the product's own parts."""
