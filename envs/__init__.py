"""Market data to the portfolio MDP."""
