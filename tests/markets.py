"""Small markets that several test files use."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rlpo import Market


def table(values, columns=None, freq="B"):
    values = np.asarray(values, dtype=float)
    columns = columns or [f"A{i}" for i in range(values.shape[1])]
    dates = pd.date_range("2001-01-01", periods=len(values), freq=freq)
    return pd.DataFrame(values, dates.rename("date"), list(columns))


def random_prices(rows=500, n_assets=4, seed=0):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((rows, 1)) + rng.standard_normal((rows, n_assets))
    return table(100 * np.exp((0.0003 + noise * np.linspace(0.004, 0.012, n_assets)).cumsum(0)))


def random_market(rows=500, n_assets=4, seed=0):
    return Market.from_prices(random_prices(rows, n_assets, seed))


def ragged_market(rows=400, seed=0):
    """A0 lists late, A1 is delisted, A2 pauses, A3 leaves the universe, and cash earns interest."""
    prices = random_prices(rows, 6, seed)
    prices.iloc[: rows // 5, 0] = np.nan
    prices.iloc[rows // 2 + 2 :, 1] = np.nan
    prices.iloc[rows // 3 : rows // 3 + 12, 2] = np.nan
    member = np.ones(prices.shape, dtype=bool)
    member[3 * rows // 4 :, 3] = False
    return replace(Market.from_prices(prices), member=member, risk_free=np.full(rows, 1e-4))


class Scripted:
    """Plays the given targets in turn, for ever."""

    def __init__(self, *targets):
        self.targets, self.seen = targets, []

    def act(self, decision):
        self.seen.append(decision)
        return np.array(self.targets[(len(self.seen) - 1) % len(self.targets)], dtype=float)
