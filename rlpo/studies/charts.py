"""The studies' charts, from the report's figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from rlpo.report import figures
from rlpo.report.colours import assign_colours
from rlpo.report.page import Chart
from rlpo.studies.intervals import Estimate


def curves(
    table: pd.DataFrame, x_title: str, y_title: str, form: str, log: str = "", **layout: Any
) -> Figure:
    """A line per column over the index. `log` names the logarithmic axes, such as "xy"."""
    colours, dated = assign_colours(table.columns), isinstance(table.index, pd.DatetimeIndex)
    figure = figures.lines(table, colours, form, markers=len(table) <= 20 and not dated, **layout)
    figure.update_layout(xaxis_title_text=x_title, yaxis_title_text=y_title)
    if "x" in log:
        figure.update_xaxes(type="log", tickvals=list(table.index), tickformat="~g")
    if "y" in log:
        shown = table.to_numpy()[table.to_numpy() > 0]
        ticks = figures.log_ticks(shown.min(), shown.max()) if shown.size else []
        figure.update_yaxes(type="log", tickvals=ticks or None)
    return figure


def curve_chart(
    table: pd.DataFrame,
    title: str,
    x_title: str,
    y_title: str,
    form: str,
    *,
    log: str = "",
    caption: str = "",
    half: bool = True,
) -> Chart:
    """`curves` with a title and a legend."""
    figure = curves(table, x_title, y_title, form, log)
    return Chart(figure, title, caption, assign_colours(table.columns), half)


def differences(estimates: Mapping[str, Estimate], x_title: str, form: str = ".2f") -> Figure:
    """A row per name with its interval; an endless one shows the estimate alone."""
    table = pd.DataFrame(
        [(e.low, e.value, e.high) for e in estimates.values()],
        index=list(estimates),
        columns=["low", "difference", "high"],
    )
    finite = table.where(np.isfinite(table))
    return figures.intervals(finite, assign_colours(estimates), form, x_title)


def spreads(table: pd.DataFrame, y_title: str, form: str) -> Figure:
    """A box per column, with every replicate as a dot."""
    figure = figures.blank(380, yaxis_title_text=y_title, yaxis_tickformat=form)
    for name, colour in assign_colours(table.columns).items():
        figure.add_box(
            y=table[name].to_numpy(),
            boxpoints="all",
            pointpos=0,
            marker={"color": colour, "size": 4},
            line_width=1,
            **figures.series(name),
        )
    return figure
