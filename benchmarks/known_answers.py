"""The agent in markets whose right answer is known. Every seed has its own training path."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import TypeAlias

import numpy as np
import torch
from scipy.signal import lfilter

from benchmarks.harness import (
    DAILY,
    fresh_path,
    listed,
    play_learner,
    print_table,
    share_of_reference,
    train,
)
from rlpo.agents.critics import C51, IQN, QRDQN
from rlpo.agents.learning.learner import Learner
from rlpo.agents.learning.settings import ActorCritic
from rlpo.agents.policies import Dirichlet, LogisticNormal, TwoBook
from rlpo.agents.references import static_optimum
from rlpo.agents.risk import CVaR, Neutral
from rlpo.envs.synthetic import N_CRASH_ASSETS

Rows: TypeAlias = Iterator[Sequence[object]]

CRITICS = {"qr_dqn": QRDQN(), "c51": C51(), "iqn": IQN()}
POLICIES = {"dirichlet": Dirichlet(), "logistic_normal": LogisticNormal()}
LEVELS = (0.05, 0.5, 0.95)
RISK_WEIGHTS = (0.0, 0.25, 0.5, 1.0)
FREE = replace(DAILY, cost_bp=0)
LONG_PATH = 200_000


def coverage(learner: Learner, candidate: int, market: str, rows: int = LONG_PATH) -> list[float]:
    """How often the realised discounted return falls below each predicted quantile."""
    outcome, periods = play_learner(learner, candidate, market, rows=rows)
    gamma, critic = learner.blueprint.settings.gamma, learner.average.critic
    realised = lfilter([1], [1, -gamma], outcome.returns[::-1])[::-1]
    # The critic describes the state after the trade, so that trade's cost is given back.
    realised = realised + float(periods.costs.linear[0]) * outcome.traded
    scored = torch.arange(0, rows - 100, 5)
    weights = torch.tensor(outcome.weights, dtype=torch.float32)[scored]
    held = weights.expand(len(learner.blueprint.candidates), -1, -1)
    law = critic.head.law(critic(critic.outlook(periods.features[scored]), held))
    predicted = law.quantiles(torch.tensor(LEVELS))[candidate].numpy()
    below: list[float] = (realised[scored.numpy(), None] < predicted).mean(0).tolist()
    return below


def capture(seeds: range) -> None:
    """Risk-neutral agents against the reference; the same runs give the critics' calibration."""
    calibration: list[Sequence[object]] = []

    def rows() -> Rows:
        for market in ("signal", "regime"):
            for policy, critic in [*product(POLICIES, CRITICS), ("two_book", "qr_dqn")]:
                rules = replace(DAILY, max_leverage=1.6) if policy == "two_book" else DAILY
                agent = ActorCritic(
                    policy=POLICIES.get(policy, TwoBook()), critic=CRITICS[critic], risk=Neutral()
                )
                trained = [train(market, agent, seed, rules) for seed in seeds]
                outcomes = [play_learner(*best, market, rules)[0] for best in trained]
                shares = [100 * share_of_reference(outcome, market) for outcome in outcomes]
                yield market, policy, critic, listed(shares, ".1f"), f"{min(shares):.1f}"
                if (market, policy) == ("signal", "dirichlet"):
                    rates = 100 * np.array([coverage(*best, market) for best in trained])
                    miss = np.abs(rates - 100 * np.array(LEVELS)).max()
                    calibration.append(
                        [critic, *(listed(r, ".1f") for r in rates.T), f"{miss:.1f}"]
                    )

    header = ["Market", "Policy", "Critic", "Each seed", "Worst"]
    print_table("Share of the reference's net return above equal weight's, %", header, rows())
    header = ["Critic", "Below 5%", "Below 50%", "Below 95%", "Worst miss"]
    print_table("Calibration on the signal market, % of outcomes", header, calibration)


def crash_result(learner: Learner, candidate: int, rows: int = LONG_PATH) -> tuple[float, float]:
    """The objective's shortfall from the static optimum's, and the weight in crash assets."""
    weight = learner.blueprint.settings.risk_weight
    outcome, _ = play_learner(learner, candidate, "crash", FREE, rows)
    optimal = fresh_path("crash", rows).market.returns[-rows:] @ static_optimum(
        "crash", weight, 0.05
    )
    agent, best = (
        weight * CVaR()(-r) - (1 - weight) * r.mean() for r in (outcome.returns, optimal)
    )
    return agent / best - 1, float(outcome.weights[:, :N_CRASH_ASSETS].sum(1).mean())


def crash(seeds: range) -> None:
    """Mean-CVaR at gamma = 0 and no cost, where variance cannot tell the assets apart."""

    def rows() -> Rows:
        for name, critic in CRITICS.items():
            agent = ActorCritic(critic=critic, risk_weight=0.5, gamma=0.0)
            results = [crash_result(*train("crash", agent, seed, FREE)) for seed in seeds]
            yield name, *(listed(part, ".1f") for part in 100 * np.array(results).T)

    optimum = static_optimum("crash", 0.5, 0.05)[:N_CRASH_ASSETS].sum()
    title = f"Crash market; the optimum holds {optimum:.1%} in crash assets"
    print_table(title, ["Critic", "Shortfall, %", "In crash assets, %"], rows())


def dial(seeds: range) -> None:
    """Out-of-sample CVaR as the risk weight rises, where risk buys return."""

    def rows() -> Rows:
        for weight in RISK_WEIGHTS:
            agent = ActorCritic(risk_weight=weight)
            outcomes = [play_learner(*train("factor", agent, seed), "factor")[0] for seed in seeds]
            tails = [100 * CVaR()(-outcome.returns) for outcome in outcomes]
            yield weight, listed(tails, ".3f"), listed((1e4 * o.expected for o in outcomes), ".1f")

    print_table("Risk dial on the factor market", ["risk.weight", "CVaR, %", "Mean, bp"], rows())


def defaults(seeds: range) -> None:
    """The same default settings with and without a signal, and the score-function learner."""

    def rows() -> Rows:
        for gradient in ("pathwise", "score_function"):
            agent = ActorCritic(gradient=gradient)
            signal, null = (
                [play_learner(*train(market, agent, seed), market)[0] for seed in seeds]
                for market in ("signal", "null")
            )
            shares = (100 * share_of_reference(outcome, "signal") for outcome in signal)
            turnovers = (252 * outcome.traded.mean() for outcome in null)
            yield gradient, listed(shares, ".1f"), listed(turnovers, ".2f")

    header = ["Learner", "Signal market: share, %", "Null market: turnover a year"]
    print_table("Default settings in both worlds", header, rows())


PARTS: dict[str, Callable[[range], None]] = {
    part.__name__: part for part in (capture, crash, dial, defaults)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](range(arguments.seeds))
