"""Static solvers against skfolio's, on the sample: CPU time, and the gap between their answers.

Run as `python -m benchmarks.static_speed`. The exit status is 1 if a ratio is under its target or
the answers differ.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import (
    DistributionallyRobustCVaR,
    HierarchicalRiskParity,
    MeanRisk,
    ObjectiveFunction,
)
from threadpoolctl import threadpool_limits

from rlpo.agents import static
from rlpo.envs.arrays import Floats
from rlpo.envs.exchange import Exchange
from rlpo.envs.market import Market
from rlpo.envs.rules import Rules
from rlpo.evaluation.backtest import run_backtest

RADIUS = 0.0001
WINDOW = 1260
LARGEST_GAP = 1e-3
LEAST_SECONDS = 1.0


@dataclass(frozen=True)
class Race:
    """Two ways to the same weights, and how many times faster ours should be."""

    name: str
    ours: Callable[[], Floats]
    theirs: Callable[[], Floats]
    target: float


def races(returns: pd.DataFrame, robust_rows: list[int], rebalances: int) -> Iterator[Race]:
    """The single robust solves, then the rolling backtests."""
    robust = static.WassersteinCVaR(radius=RADIUS, mean_weight=1, dual_norm="inf")
    for rows in robust_rows:
        peer = DistributionallyRobustCVaR(wasserstein_ball_radius=RADIUS)
        values = returns[-rows:].to_numpy()
        yield Race(
            f"wasserstein_cvar, {rows} rows",
            partial(robust.weights, values),
            partial(_fitted, peer, values),
            300,
        )
    # On a calendar without holidays, a week is five rows for both libraries.
    rows = WINDOW + 5 * rebalances
    table = returns[-rows:].set_axis(pd.bdate_range("2000-01-03", periods=rows))
    # At its own scale skfolio stops early on some flat windows, up to 0.01 from the optimum.
    goal = ObjectiveFunction.MAXIMIZE_UTILITY
    utility = partial(MeanRisk, objective_function=goal, scale_objective=100)
    pairs = {
        "mean_variance": (static.MeanVariance(window=WINDOW), utility(risk_aversion=5)),
        "mean_risk (CVaR)": (
            static.MeanRisk(window=WINDOW),
            utility(risk_measure=RiskMeasure.CVAR),
        ),
        "hrp": (static.HRP(window=WINDOW), HierarchicalRiskParity()),
    }
    for name, (agent, estimator) in pairs.items():
        yield Race(
            f"{name}, {rebalances} rebalances",
            partial(_backtest, agent, table),
            partial(_walk_forward, estimator, table),
            3,
        )


def _fitted(estimator: Any, returns: Floats) -> Floats:
    return np.asarray(estimator.fit(returns).weights_)


def _backtest(agent: static.Baseline, returns: pd.DataFrame) -> Floats:
    exchange = Exchange(Market.from_returns(returns), Rules())
    return run_backtest(agent, exchange, WINDOW).weights.to_numpy()


def _walk_forward(estimator: Any, returns: pd.DataFrame) -> Floats:
    periods = cross_val_predict(estimator, returns, cv=WalkForward(test_size=5, train_size=WINDOW))
    return np.array([portfolio.weights for portfolio in periods])


def timed(work: Callable[[], Floats]) -> tuple[Floats, float]:
    """The answer and the mean CPU seconds, over as many calls as fill a second."""
    start, calls = time.process_time(), 0
    while True:
        answer, calls = work(), calls + 1
        if (seconds := time.process_time() - start) >= LEAST_SECONDS:
            return answer, seconds / calls


def main() -> int:
    """Print a line for each race."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robust-rows", type=int, nargs="*", default=[252, 1000])
    parser.add_argument("--rebalances", type=int, default=200)
    arguments = parser.parse_args()
    returns = load_sp500_dataset().pct_change().dropna()
    for race in races(returns, [40], 1):  # so that neither side is timed on its imports
        race.ours(), race.theirs()
    print(f"{'':36}{'rlpo s':>9}{'skfolio s':>11}{'ratio':>8}{'target':>8}{'weights differ':>16}")
    all_met = True
    for race in races(returns, arguments.robust_rows, arguments.rebalances):
        (ours, our_time), (theirs, their_time) = timed(race.ours), timed(race.theirs)
        ratio, gap = their_time / our_time, np.abs(ours - theirs).max()
        met = ratio >= race.target and gap <= LARGEST_GAP
        all_met &= bool(met)
        print(
            f"{race.name:36}{our_time:9.4f}{their_time:11.2f}{ratio:8.1f}{race.target:8g}"
            f"{gap:16.0e}{'' if met else '  MISSED'}",
            flush=True,
        )
    return 0 if all_met else 1


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
