"""C51, QR-DQN and IQN: three ways to state the law of the discounted return."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from rlpo.agents.critic_losses import categorical_loss, project_onto_support, quantile_loss
from rlpo.envs.errors import check_number

_TARGET_STRATA = 12


@dataclass(frozen=True)
class ReturnScale:
    """The size of things, from the training rows, in decimals.

    Attributes:
        unit: the root mean square of one asset's return over one period.
        premium: the mean of that return above cash.
        low, high: a range that holds the discounted return.
    """

    unit: float
    premium: float
    low: float
    high: float


@dataclass(frozen=True)
class Summary:
    """What a critic's body knows of a post-trade state: a first normal guess, and the rest.

    Shapes: location and spread [...], in decimals; hidden [..., width].
    """

    location: Tensor
    spread: Tensor
    hidden: Tensor


@dataclass(frozen=True)
class Law:
    """Weighted atoms: values [..., N] in decimals, and their probabilities [..., N] or [N]."""

    atoms: Tensor
    probs: Tensor

    @property
    def mean(self) -> Tensor:
        return (self.atoms * self.probs).sum(-1)

    def quantiles(self, levels: Tensor) -> Tensor:
        """Interpolate between the atoms, each placed at the middle of its mass. -> [..., Q]."""
        atoms, order = self.atoms.sort(-1)
        probs = self.probs.expand_as(atoms).gather(-1, order)
        middles = probs.cumsum(-1) - probs / 2
        gaps = middles.diff().clamp(min=1e-12)[..., None, :]
        passed = ((levels[:, None] - middles[..., None, :-1]) / gaps).clamp(0, 1)
        return atoms[..., :1] + (passed * atoms.diff()[..., None, :]).sum(-1)


class CriticHead(nn.Module, ABC):
    """The one interface of the three critics."""

    @abstractmethod
    def law(self, summary: Summary) -> Law:
        """Return the predicted law."""

    @abstractmethod
    def loss(self, summary: Summary, target: Law) -> Tensor:
        """Return how far the prediction is from the Bellman target. -> [...]."""

    def clipped_mass(self, target: Law) -> Tensor:
        """Return the mean probability of the target that this critic cannot represent."""
        return target.atoms.new_zeros(())


class Critic(ABC):
    """Subclass it as a frozen dataclass; the fields are saved with a checkpoint."""

    @abstractmethod
    def head(self, width: int, scale: ReturnScale) -> CriticHead:
        """Build the trainable head for summaries of this width."""

    @property
    def n_equal_atoms(self) -> int | None:
        """How many equally likely atoms a law has; None for a fixed support of unequal ones."""
        return None


@dataclass(frozen=True)
class C51(Critic):
    """Probabilities on `n_atoms` evenly spaced returns, fitted by cross-entropy."""

    n_atoms: int = 101

    def __post_init__(self) -> None:
        check_number("critic.n_atoms", self.n_atoms, at_least=2, at_most=2000, whole=True)

    def head(self, width: int, scale: ReturnScale) -> CriticHead:
        return _CategoricalHead(width, torch.linspace(scale.low, scale.high, self.n_atoms))


@dataclass(frozen=True)
class _Quantiles(Critic):
    n_quantiles: int = 64
    kappa: float = 0.02

    def __post_init__(self) -> None:
        check_number("critic.n_quantiles", self.n_quantiles, at_least=2, at_most=500, whole=True)
        check_number("critic.kappa", self.kappa, at_least=0)

    @property
    def n_equal_atoms(self) -> int:
        return self.n_quantiles


@dataclass(frozen=True)
class QRDQN(_Quantiles):
    """Quantiles at `n_quantiles` midpoint levels.

    The Huber threshold `kappa` is in units of a reward; near 1 the loss fits expectiles.
    """

    def head(self, width: int, scale: ReturnScale) -> CriticHead:
        return _FixedLevelsHead(width, self, scale.unit)


@dataclass(frozen=True)
class IQN(_Quantiles):
    """A quantile function of the level, fitted at `n_quantiles` random levels a step."""

    n_cosines: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("critic.n_cosines", self.n_cosines, at_least=1, at_most=500, whole=True)

    def head(self, width: int, scale: ReturnScale) -> CriticHead:
        return _ImplicitHead(width, self, scale.unit)


def zero_linear(n_inputs: int, n_outputs: int) -> nn.Linear:
    """A layer that starts at zero, so that training begins at the first guess it corrects."""
    layer = nn.Linear(n_inputs, n_outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class _CategoricalHead(CriticHead):
    support: Tensor

    def __init__(self, width: int, support: Tensor) -> None:
        super().__init__()
        self.register_buffer("support", support)
        self.tails = zero_linear(width, 2)
        self.correction = zero_linear(width, len(support))

    def _log_probs(self, summary: Summary) -> Tensor:
        spread = summary.spread + (self.support[1] - self.support[0]) / 2
        distance = (self.support - summary.location[..., None]) / spread[..., None]
        # The first guess is a Student t, with its own learned degrees of freedom in each tail.
        left, right = (10 * self.tails(summary.hidden).clamp(-3, 3).exp()).split(1, -1)
        degrees = torch.where(distance < 0, left, right)
        first_guess = -(degrees + 1) / 2 * torch.log1p(distance.square() / degrees)
        return torch.log_softmax(first_guess + self.correction(summary.hidden), -1)

    def law(self, summary: Summary) -> Law:
        probs = self._log_probs(summary).exp()
        return Law(self.support.expand_as(probs), probs)

    def loss(self, summary: Summary, target: Law) -> Tensor:
        projected = project_onto_support(target.atoms, target.probs, self.support)
        return categorical_loss(self._log_probs(summary), projected)

    def clipped_mass(self, target: Law) -> Tensor:
        outside = (target.atoms < self.support[0]) | (target.atoms > self.support[-1])
        return (target.probs * outside).sum(-1).mean()


class _QuantileHead(CriticHead):
    """quantile(tau) = location + spread (z + (1 + z^2) correction(tau)), z = Phi^-1(tau)."""

    midpoints: Tensor

    def __init__(self, settings: _Quantiles, unit: float) -> None:
        super().__init__()
        n = settings.n_quantiles
        self.register_buffer("midpoints", (torch.arange(n) + 0.5) / n)
        self.unit, self.threshold = unit, settings.kappa * unit

    @abstractmethod
    def _correction(self, hidden: Tensor, levels: Tensor) -> Tensor: ...

    def _training_levels(self) -> Tensor:
        return self.midpoints

    def _quantiles(self, summary: Summary, levels: Tensor) -> Tensor:
        normal = math.sqrt(2) * torch.erfinv(2 * levels - 1)
        # Tails stray furthest from the normal's, and the loss pulls least on them.
        shape = normal + (1 + normal.square()) * self._correction(summary.hidden, levels)
        return summary.location[..., None] + summary.spread[..., None] * shape

    def law(self, summary: Summary) -> Law:
        probs = torch.full_like(self.midpoints, 1 / len(self.midpoints))
        return Law(self._quantiles(summary, self.midpoints), probs)

    def loss(self, summary: Summary, target: Law) -> Tensor:
        levels = self._training_levels()
        quantiles = self._quantiles(summary, levels)
        # One atom from each of a few strata is an unbiased stand-in for the whole target.
        n, strata = len(levels), min(len(levels), _TARGET_STRATA)
        picked = (torch.arange(strata, device=levels.device) + torch.rand_like(levels[:1])) / strata
        targets = target.atoms[..., (picked * n).long().clamp(max=n - 1)]
        return quantile_loss(quantiles, levels, targets, self.threshold) / self.unit


class _FixedLevelsHead(_QuantileHead):
    def __init__(self, width: int, settings: QRDQN, unit: float) -> None:
        super().__init__(settings, unit)
        self.output = zero_linear(width, settings.n_quantiles)

    def _correction(self, hidden: Tensor, levels: Tensor) -> Tensor:
        correction: Tensor = self.output(hidden)
        return correction


class _ImplicitHead(_QuantileHead):
    frequencies: Tensor

    def __init__(self, width: int, settings: IQN, unit: float) -> None:
        super().__init__(settings, unit)
        self.register_buffer("frequencies", math.pi * torch.arange(settings.n_cosines))
        self.embedding = nn.Linear(settings.n_cosines, width)
        self.state = zero_linear(width, width)

    def _training_levels(self) -> Tensor:
        """One random level in each of N equal strata."""
        jitter = (torch.rand_like(self.midpoints) - 0.5) / len(self.midpoints)
        return (self.midpoints + jitter).clamp(1e-4, 1 - 1e-4)

    def _correction(self, hidden: Tensor, levels: Tensor) -> Tensor:
        embedded = self.embedding((levels[:, None] * self.frequencies).cos()).relu()
        correction: Tensor = self.state(hidden) @ embedded.T
        return correction
