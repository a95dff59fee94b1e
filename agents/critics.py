"""C51, QR-DQN and IQN: three ways to state the law of the discounted return.

Torch is imported only once a head is built, so that a mistaken setting is refused at once.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rlpo.envs.errors import check_number

if TYPE_CHECKING:
    from torch import Tensor

    from rlpo.agents.critic_heads import CriticHead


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
        from rlpo.agents.critic_heads import CategoricalHead

        return CategoricalHead(width, self.n_atoms, scale)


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
        from rlpo.agents.critic_heads import FixedLevelsHead

        return FixedLevelsHead(width, self, scale.unit)


@dataclass(frozen=True)
class IQN(_Quantiles):
    """A quantile function of the level, fitted at `n_quantiles` random levels a step."""

    n_cosines: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("critic.n_cosines", self.n_cosines, at_least=1, at_most=500, whole=True)

    def head(self, width: int, scale: ReturnScale) -> CriticHead:
        from rlpo.agents.critic_heads import ImplicitHead

        return ImplicitHead(width, self, scale.unit)
