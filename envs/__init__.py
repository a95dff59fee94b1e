"""Market data to the portfolio MDP. Importing this registers `rlpo/Portfolio-v0`."""

import gymnasium

from rlpo.envs.gymnasium_envs import PortfolioEnv, PortfolioVectorEnv

__all__ = ["PortfolioEnv", "PortfolioVectorEnv"]

gymnasium.register(
    "rlpo/Portfolio-v0",
    entry_point="rlpo.envs:PortfolioEnv",
    vector_entry_point="rlpo.envs:PortfolioVectorEnv",
)
