"""The critic's body: from a close and the weights just bought, to a summary for its head."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rlpo.agents.critics import Critic, ReturnScale, Summary, zero_linear
from rlpo.agents.learning.encoder import Encoder, Shape
from rlpo.envs.features import Features

_LEARNED_FACTORS = 8


def forecast_variance(weights: Tensor, volatility: Tensor, exposure: Tensor) -> Tensor:
    """One-factor variance (a.e)^2 + sum_i a_i^2 (s_i^2 - e_i^2). [..., K] -> [...]."""
    own = volatility.square() - exposure.square()
    return (weights * exposure).sum(-1).square() + (weights.square() * own).sum(-1)


@dataclass(frozen=True)
class Outlook:
    """What the critic makes of B closes before it sees any weights.

    Attributes:
        assets: [B, K, width] a description of each asset.
        typical: [B, width] its mean over the eligible assets.
        market: [L, B, width] a description of the market, for each candidate.
        forecast: [B, K] each asset's next return above cash.
        believed: [L, B, K] the same, shrunk to the common mean by each candidate's trust.
        volatility, exposure: [B, K] over one period, in units of a reward.
        later: [B] a first guess at the variance that later periods add, in the same units.
    """

    assets: Tensor
    typical: Tensor
    market: Tensor
    forecast: Tensor
    believed: Tensor
    volatility: Tensor
    exposure: Tensor
    later: Tensor


class CriticNetwork(nn.Module):
    """Z(x, a): the law of the discounted return once a is held, under each candidate's policy.

    The location is the believed return of the next period plus a learned continuation. The
    spread starts at a one-factor forecast, and the head learns the shape around the two.
    """

    trust: Tensor

    def __init__(
        self,
        shape: Shape,
        critic: Critic,
        scale: ReturnScale,
        gamma: float,
        horizon: int,
        trust: Sequence[float],
    ) -> None:
        super().__init__()
        self.scale, self.gamma, self.horizon = scale, gamma, horizon
        shares = torch.tensor(trust, dtype=torch.float32)[:, None, None]
        self.register_buffer("trust", shares, persistent=False)
        self.encoder = Encoder(shape)
        asset_width, width = self.encoder.asset_width, shape.width
        self.forecast = zero_linear(asset_width, 1)
        self.continuation = nn.Parameter(torch.zeros(shape.n_candidates, 1, asset_width))
        self.factors = nn.Linear(asset_width, _LEARNED_FACTORS, bias=False)
        self.held = nn.Linear(asset_width + _LEARNED_FACTORS + 3, width, bias=False)
        self.market = nn.Linear(self.encoder.market_width, width)
        self.candidate = nn.Parameter(torch.zeros(shape.n_candidates, 1, width))
        self.moments = zero_linear(width, 3)
        self.head = critic.head(width, scale)

    def outlook(self, features: Features) -> Outlook:
        """Do all the work that does not depend on the weights."""
        assets, market = self.encoder(features)
        unit, premium = self.scale.unit, self.scale.premium
        departure = unit * self.forecast(assets)[..., 0]
        size = self.horizon**0.5 / unit
        volatility, exposure = features.volatility * size, features.exposure * size
        equal = nn.functional.normalize(features.eligible.to(assets.dtype), p=1, dim=-1)
        later = forecast_variance(equal, volatility, exposure) * self.gamma**2 / (1 - self.gamma**2)
        return Outlook(
            assets=assets,
            typical=(equal[:, None] @ assets)[:, 0],
            market=self.market(market) + self.candidate,
            forecast=premium + departure,
            believed=premium + self.trust * departure.detach(),
            volatility=volatility,
            exposure=exposure,
            later=later,
        )

    def forward(self, outlook: Outlook, weights: Tensor) -> Summary:
        """Summarise weights [..., L, B, K]."""
        variance = forecast_variance(weights, outlook.volatility, outlook.exposure) + 1e-4
        portfolio = torch.einsum("...bk,bkw->...bw", weights, outlook.assets)
        sizes = torch.stack([variance.sqrt(), weights.square().sum(-1), weights.sum(-1)], -1)
        # Risk is convex in the weights, which a shallow network is slow to find without squares.
        tilt = self.trust * (portfolio - outlook.typical)
        held = self.held(torch.cat([tilt, self.factors(tilt).square(), sizes], -1))
        hidden = nn.functional.silu(held + outlook.market)
        level, now, later = self.moments(hidden).unbind(-1)
        continuation = (portfolio * self.continuation).sum(-1) + level
        location = (weights * outlook.believed).sum(-1) + self.scale.unit * continuation
        variance = variance * now.clamp(-8, 8).exp() + outlook.later * later.clamp(-8, 8).exp()
        return Summary(location, self.scale.unit * variance.sqrt(), hidden)
