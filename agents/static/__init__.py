"""Static solvers behind the `Agent` protocol. No solver library is imported until one is used."""

from rlpo.agents.static.baseline import Baseline
from rlpo.agents.static.bayesian import BayesPredictive, TiltedPosterior
from rlpo.agents.static.black_litterman import BlackLitterman
from rlpo.agents.static.chance import ChanceConstrained
from rlpo.agents.static.conditional import ConditionalCVaR, ConditionalMeanVariance
from rlpo.agents.static.factor import FamaFrench, GoldfarbIyengar
from rlpo.agents.static.heuristics import BuyAndHold, EqualWeight, InverseVolatility
from rlpo.agents.static.hierarchical import HRP, BayesianHRP, RiskAdjustedHRP
from rlpo.agents.static.mean_risk import KLDRO, MeanRisk
from rlpo.agents.static.mean_variance import LedoitWolf, MeanVariance, MinVariance, Resampled
from rlpo.agents.static.mixture import MixtureCVaR, MixtureMeanVariance
from rlpo.agents.static.moment_dro import MomentDRO
from rlpo.agents.static.multiperiod import ContinuousMarkowitz, OlivaresNadalDeMiguel
from rlpo.agents.static.outcomes import OutcomeLaw
from rlpo.agents.static.posterior import Posterior
from rlpo.agents.static.radius import (
    bures_radius,
    credible_radius,
    profile_radius,
    second_order_radius,
)
from rlpo.agents.static.third_party import Skfolio
from rlpo.agents.static.wasserstein import (
    RobustMeanVariance,
    Wasserstein,
    WassersteinCredible,
    WassersteinCVaR,
    WassersteinShrinkage,
)

__all__ = [
    "HRP",
    "KLDRO",
    "Baseline",
    "BayesPredictive",
    "BayesianHRP",
    "BlackLitterman",
    "BuyAndHold",
    "ChanceConstrained",
    "ConditionalCVaR",
    "ConditionalMeanVariance",
    "ContinuousMarkowitz",
    "EqualWeight",
    "FamaFrench",
    "GoldfarbIyengar",
    "InverseVolatility",
    "LedoitWolf",
    "MeanRisk",
    "MeanVariance",
    "MinVariance",
    "MixtureCVaR",
    "MixtureMeanVariance",
    "MomentDRO",
    "OlivaresNadalDeMiguel",
    "OutcomeLaw",
    "Posterior",
    "Resampled",
    "RiskAdjustedHRP",
    "RobustMeanVariance",
    "Skfolio",
    "TiltedPosterior",
    "Wasserstein",
    "WassersteinCVaR",
    "WassersteinCredible",
    "WassersteinShrinkage",
    "bures_radius",
    "credible_radius",
    "profile_radius",
    "second_order_radius",
]
