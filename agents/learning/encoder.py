"""One small network shared by all assets, so that their number and order do not matter."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rlpo.envs.features import ASSET_FEATURES, MARKET_FEATURES, Features

_LOADING_GAIN = 3.0
"""Loadings start at zero while other weights do not, so they are made to move faster."""
_LEAK = 0.1
"""Noisy returns push all units down together early on. Without a leak they would never recover."""


@dataclass(frozen=True)
class Shape:
    """The sizes that fix the networks' parameters."""

    n_assets: int
    n_asset_signals: int
    n_signals: int
    n_candidates: int
    width: int


class Encoder(nn.Module):
    """Describes each asset in the context of the others, and the market as a whole.

    A market-wide signal may favour one asset over another, so each asset has its own loadings
    on those signals. They are the only parameters that belong to an asset's name.
    """

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        width, n_features = shape.width, len(ASSET_FEATURES) + shape.n_asset_signals
        self.own = nn.Linear(n_features, width)
        self.loadings = nn.Parameter(torch.zeros(shape.n_signals, shape.n_assets, width))
        self.context = nn.Linear(2 * width + shape.n_signals, width)
        self.mix = nn.Linear(width, width, bias=False)
        self.asset_width = width + n_features
        self.market_width = width + len(MARKET_FEATURES) + shape.n_signals

    def forward(self, features: Features) -> tuple[Tensor, Tensor]:
        """-> per asset [B, K, asset_width], and for the market [B, market_width]."""
        signals = features.market[:, len(MARKET_FEATURES) :]
        own = self.own(features.asset)
        if signals.shape[1]:
            own = own + (_LOADING_GAIN * signals @ self.loadings.flatten(1)).view_as(own)
        present = features.eligible[..., None].to(own.dtype)
        own = own.relu() * present
        share = present.mT / present.sum(1, keepdim=True).clamp(min=1)
        pooled = [(share @ own)[:, 0], own.max(1).values, signals]
        context = self.context(torch.cat(pooled, -1))
        assets = nn.functional.leaky_relu(self.mix(own) + context[:, None], _LEAK)
        market = torch.cat([(share @ assets)[:, 0], features.market], -1)
        return torch.cat([assets, features.asset], -1), market
