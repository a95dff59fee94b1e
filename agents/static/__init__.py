"""Static solvers behind the `Agent` protocol. No solver library is imported until one is used."""

from rlpo.agents.static.baseline import Baseline
from rlpo.agents.static.black_litterman import BlackLitterman
from rlpo.agents.static.heuristics import BuyAndHold, EqualWeight, InverseVolatility
from rlpo.agents.static.mean_variance import LedoitWolf, MeanVariance, MinVariance, Resampled
from rlpo.agents.static.third_party import Skfolio
from rlpo.agents.static.wasserstein import (
    RobustMeanVariance,
    Wasserstein,
    WassersteinCredible,
    WassersteinCVaR,
    WassersteinShrinkage,
)

__all__ = [
    "Baseline",
    "BlackLitterman",
    "BuyAndHold",
    "EqualWeight",
    "InverseVolatility",
    "LedoitWolf",
    "MeanVariance",
    "MinVariance",
    "Resampled",
    "RobustMeanVariance",
    "Skfolio",
    "Wasserstein",
    "WassersteinCVaR",
    "WassersteinCredible",
    "WassersteinShrinkage",
]
