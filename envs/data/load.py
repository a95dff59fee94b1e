"""`load_market`: the `data.*` keys."""

from dataclasses import replace
from typing import Any

import pandas as pd

from rlpo.envs.errors import InputError, check_choice
from rlpo.envs.market import Market


def load_market(
    path: Any = None,
    *,
    kind: str = "auto",
    signals: Any = None,
    risk_free: Any = None,
    membership: Any = None,
) -> Market:
    """Read prices or returns, with dates in the first column and a column per asset."""
    check_choice("data.kind", kind, ("auto", "prices", "returns"))
    if risk_free is not None or membership is not None:
        raise InputError("data.risk_free and data.membership cannot be read. Leave them out.")
    notes: tuple[str, ...] = ()
    if path is None:
        from skfolio.datasets import load_sp500_dataset

        path = load_sp500_dataset()
        notes = ("The sample is a demonstration set of 20 survivors: it has survivorship bias.",)
    table = _frame(path)
    if kind == "returns" or (kind == "auto" and (table < 0).any(axis=None)):
        market = Market.from_returns(table)
    else:
        market = Market.from_prices(table)
    if signals is not None:
        known = _frame(signals).sort_index().ffill().reindex(market.dates, method="ffill")
        market = replace(
            market, signals=known.to_numpy(float, copy=True), signal_names=tuple(known.columns)
        )
    return replace(market, notes=notes)


def _frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame | pd.Series):
        return pd.DataFrame(source)
    return pd.read_csv(source, index_col=0, parse_dates=True, float_precision="round_trip")
