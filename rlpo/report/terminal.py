"""An evaluation as one table and a verdict, for a terminal of 80 columns."""

import io
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from rlpo.envs.calendar import frequency_name, iso
from rlpo.evaluation.verdict import IN_SAMPLE

if TYPE_CHECKING:
    from rlpo.evaluation.result import Evaluation

_COLUMNS = {
    "annual_return": ("Return", ".1%"),
    "volatility": ("Vol", ".1%"),
    "sharpe": ("Sharpe", ".2f"),
    "sharpe_sd": ("Seed sd", ".2f"),
    "cvar": ("CVaR", ".2%"),
    "max_drawdown": ("Max DD", ".1%"),
    "turnover": ("Turnover", ".2f"),
}
_MAX_WARNINGS = 8


def describe_test(evaluation: "Evaluation") -> str:
    """The rows, assets and trading rules of the test, in a sentence."""
    market, rules, dates = evaluation.exchange.market, evaluation.exchange.rules, evaluation.dates
    cost = f"{rules.cost_bp:g} bp" if isinstance(rules.cost_bp, int | float) else "per-asset"
    return (
        f"{iso(dates[0])} to {iso(dates[-1])}: {len(dates):,} "
        f"{frequency_name(market.periods_per_year)} rows of {len(market.assets):,} assets, "
        f"rebalanced {rules.rebalance.replace('_', ' ')}, net of {cost} costs."
    )


def summary(evaluation: "Evaluation") -> RenderableType:
    """The test, the table, the verdict and the warnings. Users' text is never read as markup."""
    headline, *details = evaluation.verdict.splitlines()
    warnings = evaluation.warnings
    if len(warnings) > _MAX_WARNINGS:
        warnings[_MAX_WARNINGS - 1 :] = [f"{len(warnings) - _MAX_WARNINGS + 1} more in the report."]
    return Group(
        *([Text(IN_SAMPLE, style="bold red")] if evaluation.in_sample else []),
        Text(f"Test rows {describe_test(evaluation)}"),
        _table(evaluation.metrics),
        Text("Return, Vol and Turnover are per year; CVaR is of the worst 5% of rows.\n", "dim"),
        Text(headline, style="bold"),
        *map(Text, details),
        *(Text(f"warning: {warning}", style="yellow") for warning in warnings),
    )


def summary_text(evaluation: "Evaluation") -> str:
    """The `summary` as plain text."""
    text = io.StringIO()
    Console(file=text, width=80, color_system=None, force_jupyter=False).print(summary(evaluation))
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())


def _table(metrics: pd.DataFrame) -> Table:
    columns = {key: column for key, column in _COLUMNS.items() if key in metrics}
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    table.add_column("Strategy", overflow="fold")
    for heading, _ in columns.values():
        table.add_column(heading, justify="right", no_wrap=True)
    for name, row in metrics.iterrows():
        cells = (
            "-" if pd.isna(row[k]) else format(row[k], form) for k, (_, form) in columns.items()
        )
        table.add_row(Text(str(name)), *cells, style="bold" if name == "agent" else None)
    return table
