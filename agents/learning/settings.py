"""The learner's settings: the `agent`, `policy`, `critic` and `risk` keys in one object."""

from dataclasses import dataclass, field

from rlpo.agents.critics import QRDQN, Critic
from rlpo.agents.learning.hyperparameters import Hyperparameters
from rlpo.agents.policies import Dirichlet, Policy
from rlpo.envs.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ActorCritic(Hyperparameters):
    """A policy, a critic, and the risk measure and numbers of `Hyperparameters`."""

    policy: Policy = field(default_factory=Dirichlet)
    critic: Critic = field(default_factory=QRDQN)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.policy, Policy) or not isinstance(self.critic, Critic):
            raise InputError(
                f"policy={self.policy!r} and critic={self.critic!r} are not a policy and a critic. "
                "Pass objects, such as Dirichlet() and QRDQN()."
            )
