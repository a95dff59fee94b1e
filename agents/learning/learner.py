"""The actor-critic's gradient step.

Prices do not depend on our trades, so any portfolio can be tried on any date. A batch of walkers
moves through the training periods, each holding what the policy bought, and the critic is also
shown random portfolios on the same dates.
"""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from rlpo.agents.allocations import masked_softmax
from rlpo.agents.critics import Law
from rlpo.agents.learning.actor import Plan, deployed_target, reparameterised_target, scored_target
from rlpo.agents.learning.blueprint import Blueprint, Networks, excess_returns
from rlpo.agents.learning.critic_network import Outlook
from rlpo.agents.learning.objectives import deviation, dual_norm, forecast_loss
from rlpo.envs import accounting
from rlpo.envs.features import Features
from rlpo.envs.periods import Periods, map_arrays

_ACTOR_WARM_UP = 100
"""Steps over which the actor's rate rises: at first the critic has nothing to teach it."""
_RATE_DECAY = 200
_SATURATION_PENALTY = 1e-4
"""Keeps softmaxes and gates from saturating, where their gradient would vanish for good."""
_RESTART_CHANCE = 0.01
_SCORED_SAMPLES = 8
_LEAST_AVERAGING_RATE = 0.005


class Diverged(ArithmeticError):
    """A loss or a gradient is not finite. The parameters are still those of the step before."""


def on_device(periods: Periods, device: torch.device) -> Periods:
    """Return the periods as tensors, with floats in single precision."""

    def convert(array: np.ndarray) -> Tensor:
        dtype = torch.float32 if array.dtype.kind == "f" else None
        return torch.as_tensor(np.require(array, requirements="W"), dtype=dtype, device=device)

    return map_arrays(periods, convert)


@dataclass(frozen=True)
class _Transition:
    """Post-trade weights [2, L, B, K], on the policy and then exploring, with their targets."""

    weights: Tensor
    target: Law
    target_mean: Tensor
    next_holdings: Tensor


class Learner:
    """Trains all candidates at once. A step's random draws depend on (seed, step) alone.

    Attributes:
        average: the moving average of the networks, which is what is validated and deployed.
    """

    def __init__(
        self, blueprint: Blueprint, periods: Periods, seed: int, device: torch.device
    ) -> None:
        self.blueprint, self.settings, self.seed = blueprint, blueprint.settings, seed
        self.operator, self.unit = blueprint.operator(), blueprint.scale.unit
        # The actor's own output is already on the simplex, unless it chose not to trade.
        self._projects = not periods.limits.is_simplex or self.settings.gradient != "pathwise"
        self.periods = on_device(periods, device)
        self._excess_returns = excess_returns(self.periods)
        self._radii = torch.tensor([[c.radius] for c in blueprint.candidates], device=device)

        self.steps = 0
        self._reseed()
        self.networks = Networks(blueprint).to(device)
        self.average = copy.deepcopy(self.networks).requires_grad_(False)
        self._actor = list(self.networks.actor.parameters())
        self._critic = list(self.networks.critic.parameters())
        self._averaged = list(self.average.parameters())
        self._optimiser = torch.optim.AdamW(
            [{"params": self._actor}, {"params": self._critic}], betas=(0.9, 0.99), fused=True
        )
        batch = self.settings.batch_size
        self._index = torch.randint(len(periods) - 1, (batch,), device=device)
        self._holdings = torch.zeros(len(self._radii), batch, len(blueprint.assets), device=device)

    def step(self) -> dict[str, Tensor]:
        """Take one gradient step, and return what is worth logging."""
        self.steps += 1
        self._reseed()
        losses, logs, next_holdings = self._losses()
        logs |= self._gradients(losses)
        if not torch.stack([*losses.values(), *logs.values()]).isfinite().all():
            raise Diverged(f"a loss or a gradient is not finite at step {self.steps}")
        self._update()
        self._walk(next_holdings)
        return {name: value.detach() for name, value in (losses | logs).items()}

    def plan(self, networks: Networks, features: Features) -> Plan:
        """Run the actor of `networks` under this market's limits."""
        limits = self.periods.limits
        plan: Plan = networks.actor(features, self.blueprint.assets, limits.cash, limits.max_short)
        return plan

    def deployed(
        self, plan: Plan, periods: Periods, index: Tensor, features: Features, holdings: Tensor
    ) -> Tensor:
        """The allowed target without noise, at closes `index` with their `features`."""
        target = deployed_target(plan, holdings, features, periods.tradable[index])
        return self._allowed(periods, index, target, holdings)

    def _allowed(self, periods: Periods, index: Tensor, target: Tensor, holdings: Tensor) -> Tensor:
        if not self._projects:
            return target
        allowed: Tensor = periods.allowed(index, target, holdings.expand_as(target))
        return allowed

    def _losses(self) -> tuple[dict[str, Tensor], dict[str, Tensor], Tensor]:
        critic, index = self.networks.critic, self._index
        features = self.periods.features[index]
        plan, outlook = self.plan(self.networks, features), critic.outlook(features)
        deployed = self.deployed(plan, self.periods, index, features, self._holdings)
        transition = self._transition(deployed.detach(), features, outlook)

        summary = critic(outlook, transition.weights)
        centred = replace(summary, location=summary.location.detach())
        errors = (self._excess_returns[index] - outlook.forecast) / self.unit
        losses = {
            "loss/critic": critic.head.loss(centred, transition.target).mean(),
            "loss/mean": ((summary.location - transition.target_mean) / self.unit).square().mean(),
            "loss/forecast": forecast_loss(errors, outlook.volatility, features.eligible).mean(),
            "loss/actor": self._actor_loss(plan, deployed, features, outlook),
        }
        logs = {
            "critic/clipped_mass": critic.head.clipped_mass(transition.target),
            "policy/concentration": plan.allocation.concentration.mean(),
        }
        return losses, logs, transition.next_holdings[0]

    @torch.no_grad()
    def _transition(self, deployed: Tensor, features: Features, outlook: Outlook) -> _Transition:
        """r = gross - gamma cost(a', h'): the reward is coupled to the next action."""
        periods, critic, index = self.periods, self.networks.critic, self._index
        weights = torch.stack([deployed, self._explore(deployed, features.eligible)])
        gross, holdings = periods.held.hold(index, weights)
        later = periods.features[index + 1]
        action = self.deployed(self.plan(self.networks, later), periods, index + 1, later, holdings)
        meanwhile, before, after = periods.execute(index + 1, action, holdings)
        gross = accounting.compound(gross, meanwhile).clamp(min=-1)
        cost = accounting.trading_cost(after, before, periods.costs)
        reward = accounting.reward(gross, self.settings.reward) - self.operator.gamma * cost

        summary = critic(critic.outlook(later), after)
        law, alive = critic.head.law(summary), gross > -1
        target = Law(self.operator(reward, law.atoms, law.probs, alive[..., None]), law.probs)
        # The mean's target is the same, with believed returns in place of the lucky ones.
        luck = (weights * (self._excess_returns[index] - outlook.believed)).sum(-1)
        discount = (self.operator.gamma + self.operator.shift) * alive
        target_mean = target.mean - luck + discount * (summary.location - law.mean)
        return _Transition(weights, target, target_mean, holdings)

    def _explore(self, weights: Tensor, eligible: Tensor) -> Tensor:
        """Move a random part of the way towards a random, concentrated portfolio."""

        def book() -> Tensor:
            return masked_softmax(3 * torch.randn_like(weights), eligible)

        def share() -> Tensor:
            return torch.rand_like(weights[..., :1])

        limits, other = self.periods.limits, book()
        if limits.max_short:
            other = other + limits.max_short * (book() - book())
        return torch.lerp(weights, other * share() if limits.cash else other, share())

    def _actor_loss(
        self, plan: Plan, deployed: Tensor, features: Features, outlook: Outlook
    ) -> Tensor:
        periods, index, holdings = self.periods, self._index, self._holdings
        draw = (plan, holdings, features, periods.tradable[index])
        if self.settings.gradient == "pathwise":
            sample = self._allowed(periods, index, reparameterised_target(*draw), holdings)
            # The cost is the deployed trade's: paying for sampling noise would shut the gates.
            gain = self._objective(sample, deployed, features, outlook)
        else:
            draws = [scored_target(*draw) for _ in range(_SCORED_SAMPLES)]
            targets, log_probs = (torch.stack(part) for part in zip(*draws, strict=True))
            with torch.no_grad():
                samples = self._allowed(periods, index, targets, holdings)
                values = self._objective(samples, samples, features, outlook)
            advantages = (values - values.mean(0)) * _SCORED_SAMPLES / (_SCORED_SAMPLES - 1)
            gain = values + advantages * (log_probs - log_probs.detach())
        return _SATURATION_PENALTY * plan.saturation - gain.mean()

    def _objective(
        self, weights: Tensor, paid_for: Tensor, features: Features, outlook: Outlook
    ) -> Tensor:
        """E Z - weight deviation(Z) - radius ||a||_* - cost, in units of a reward."""
        critic, settings = self.networks.critic, self.settings
        summary = critic(outlook, weights)
        law = critic.head.law(replace(summary, location=summary.location.detach()))
        value: Tensor = (
            summary.location
            - settings.risk_weight * deviation(settings.risk, law.atoms, law.probs)
            - self._radii * dual_norm(weights, features.volatility, features.eligible)
            - accounting.trading_cost(paid_for, self._holdings, self.periods.costs)
        )
        return value / self.unit

    def _gradients(self, losses: dict[str, Tensor]) -> dict[str, Tensor]:
        self._optimiser.zero_grad()
        losses["loss/actor"].backward(inputs=self._actor)
        (losses["loss/critic"] + losses["loss/mean"] + losses["loss/forecast"]).backward()
        return {
            "gradient_norm/actor": nn.utils.clip_grad_norm_(self._actor, 1.0, foreach=True),
            "gradient_norm/critic": nn.utils.clip_grad_norm_(self._critic, 10.0, foreach=True),
        }

    @torch.no_grad()
    def _update(self) -> None:
        # No schedule may depend on the total number of steps, or a run could not be extended.
        rate = self.settings.learning_rate * (1 + self.steps / _RATE_DECAY) ** -0.5
        actor, critic = self._optimiser.param_groups
        actor["lr"], critic["lr"] = rate * min(self.steps / _ACTOR_WARM_UP, 1), rate
        self._optimiser.step()
        averaging = max(4 / (self.steps + 3), _LEAST_AVERAGING_RATE)
        torch._foreach_lerp_(self._averaged, self._actor + self._critic, averaging)  # type: ignore[arg-type]

    def _walk(self, holdings: Tensor) -> None:
        """Move on one period. A restart begins in cash, and nothing is learned across it."""
        index, last = self._index + 1, len(self.periods) - 1
        restart = (index >= last) | (torch.rand_like(holdings[0, :, 0]) < _RESTART_CHANCE)
        self._index = torch.where(restart, torch.randint_like(index, last), index)
        self._holdings = holdings * ~restart[:, None]

    def _reseed(self) -> None:
        seed = int(np.random.SeedSequence([self.seed, self.steps]).generate_state(1)[0])
        if self._radii.device.type == "cpu":
            torch.default_generator.manual_seed(seed)
        else:
            torch.manual_seed(seed)

    def state(self) -> dict[str, Tensor]:
        """Return every tensor that later steps depend on."""
        state = {"index": self._index, "holdings": self._holdings}
        state |= self.networks.state_dict(prefix="networks.")
        state |= self.average.state_dict(prefix="average.")
        for number, moments in self._optimiser.state_dict()["state"].items():
            state |= {f"optimiser.{number}.{name}": value for name, value in moments.items()}
        return state

    def restore(self, state: Mapping[str, Tensor], steps: int) -> None:
        """Continue from `state()`, taken after this many steps."""
        self.steps = steps
        self._index = state["index"].to(self._index.device)
        self._holdings = state["holdings"].to(self._index.device)
        self.networks.load_state_dict(under("networks.", state))
        self.average.load_state_dict(under("average.", state))
        saved = self._optimiser.state_dict()
        for key, value in under("optimiser.", state).items():
            number, name = key.split(".")
            saved["state"].setdefault(int(number), {})[name] = value
        self._optimiser.load_state_dict(saved)


def under(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return the tensors whose names start with `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}
