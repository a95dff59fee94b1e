"""Distributional reinforcement learning for portfolios."""
