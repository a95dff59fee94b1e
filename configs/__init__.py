"""Hydra groups, found at pkg://rlpo.configs."""
