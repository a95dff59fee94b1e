"""Choosing the field to read, and gathering it from every file into one frame."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from rlpo.envs.arrays import Floats
from rlpo.envs.data.dates import Dates
from rlpo.envs.data.fields import Column, label_columns
from rlpo.envs.data.frames import file_names, join, to_frame
from rlpo.envs.data.layout import Layout, calendar_days, lay_out, layouts
from rlpo.envs.data.numerals import matches
from rlpo.envs.data.reading import Reading, check_limit, some
from rlpo.envs.data.vocabulary import READABLE, fold, meaning, role
from rlpo.envs.errors import InputError, suggestion

_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0)
_RETURN_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
_SIGNED_PRICES = ("prc", "dlyprc", "mthprc")
_RETURN_ROLES = ("total", "return", "log")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The `data.*` keys that say where in a file the market is."""

    kind: str = "auto"
    sheet: str | None = None
    column: str | None = None
    date_column: str | None = None
    asset_column: str | None = None
    assets: tuple[str, ...] | None = None


@dataclass
class Panel:
    """Numbers by date and asset, not yet known to be prices or returns.

    Attributes:
        quotes: the prices to trade at, where `values` are adjusted prices or returns.
        roles: the roles of the fields that were read.
        percent: for each column read, whether it is marked as percent.
    """

    values: pd.DataFrame
    quotes: pd.DataFrame | None = None
    roles: set[str] = field(default_factory=set)
    percent: set[bool] = field(default_factory=set)


def read_panel(source: Any, choices: Choices, reading: Reading) -> Panel:
    """Read the chosen field of every asset."""
    parts, paths, zones = [], [], set()
    places = {key: getattr(choices, key) for key in ("sheet", "date_column", "asset_column")}
    for name, layout in layouts(source, "data.path", reading, **places):
        with reading.about(name):
            parts.append(_read_layout(_one_field(layout, choices), choices, reading))
        paths.append(layout.path)
        stamps, offsets = parts[-1].values.index, layout.row_dates.offsets
        if offsets is not None and (stamps != pd.DatetimeIndex(stamps).normalize()).any():
            zones.add((np.nanmin(offsets), np.nanmax(offsets)))
    if zones and max(low for low, _ in zones) > min(high for _, high in zones):
        raise InputError(
            "The files' times of day belong to different time zones, so their rows would not line "
            "up. Save them all in one zone."
        )
    renames = file_names([(p, part.values) for p, part in zip(paths, parts, strict=True)], reading)
    named = list(zip(parts, renames, strict=True))
    values = join([part.values.rename(columns=names) for part, names in named], reading)
    quotes = None
    if any(part.quotes is not None for part in parts):
        frames = [p.quotes.rename(columns=n) for p, n in named if p.quotes is not None]
        quotes = join(frames, Reading())
    for asset in choices.assets or ():
        if asset not in values.columns:
            raise InputError(
                f"data.assets names {asset!r}, which is not in the data."
                f"{suggestion(asset, values.columns)} They hold {some(values.columns, 8)}."
            )
    check_limit("assets", values.shape[1])
    roles, percent = (
        set().union(*(getattr(p, key) for p in parts)) for key in ("roles", "percent")
    )
    return Panel(values[list(choices.assets)] if choices.assets else values, quotes, roles, percent)


def _one_field(layout: Layout, choices: Choices) -> Layout:
    """Where a column of words names each row's field, keep the rows of the best one."""
    table = layout.table
    for column in (j for j in layout.words if table.role(j) == "field"):
        codes, names = table.names(column)
        wanted = [name for name in names if fold(name) == fold(choices.column or "\0")]
        if fields := wanted or [name for name in names if role(name) in READABLE]:
            best = min(fields, key=lambda name: meaning(name)[1])
            labels = [best if j in layout.dates else table.label(j) for j in range(table.width)]
            rows = table.rows[codes == names.index(best)]
            header = [labels] if len(layout.dates) == 1 else table.header
            kept = replace(table, rows=rows, header=header)
            return lay_out(kept, layout.date_column, choices.asset_column)
    return layout


def _read_layout(layout: Layout, choices: Choices, reading: Reading) -> Panel:
    table = layout.table
    labels = {label for j in layout.dates for label in table.labels(j)}
    wide = layout.assets is None and not table.header[1:] and labels >= set(choices.assets or "\0")
    if choices.column is not None and choices.column in labels and len(table.header) == 1:
        columns = _user_columns(layout, choices.column)
    else:
        columns = label_columns(layout, choices.column, wide=wide)
    by_asset: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        by_asset[column.asset].append(column)
    if choices.column is not None:
        by_asset = _with_field(layout, by_asset, choices.column)
    if choices.assets and set(by_asset) >= set(choices.assets):
        by_asset = {asset: by_asset[asset] for asset in choices.assets}
    days = cache(lambda dates: calendar_days(dates, layout.assets, reading))
    panel = Panel(pd.DataFrame())
    values: list[tuple[str, Dates, Floats]] = []
    quotes: list[tuple[str, Dates, Floats]] = []
    for asset, own in by_asset.items():
        for chosen in _choose(layout, own, choices):
            dates = days(layout.dates[chosen.index])
            values.append((asset, dates, _corrected(layout, chosen, own)))
            panel.roles.add(chosen.role)
            if not np.isnan(values[-1][2]).all():
                panel.percent.add(table.numbers(chosen.index).percent or "%" in chosen.field)
            plain = [column for column in own if column.role in ("close", "price")]
            if plain and chosen.role in ("adjusted", *_RETURN_ROLES):
                quote = min(plain, key=lambda column: column.rank)
                quotes.append((asset, dates, np.abs(table.peek(quote.index))))
    _show_choice(layout, columns, by_asset, choices)
    panel.values = to_frame(layout, values, reading)
    panel.quotes = to_frame(layout, quotes, Reading()) if quotes else None
    return panel


def _user_columns(layout: Layout, wanted: str) -> list[Column]:
    """A one-row header, once the user has said that it names fields."""
    labels = {j: layout.table.label(j) for j in layout.dates}
    asset = "" if role(wanted) or layout.assets is not None else wanted
    return [Column(j, asset, label, role(label)) for j, label in labels.items()]


def _with_field(
    layout: Layout, by_asset: dict[str, list[Column]], wanted: str
) -> dict[str, list[Column]]:
    """The assets that have the field that the user named, with that field first."""
    columns = [column for own in by_asset.values() for column in own]
    named = [column.index for column in columns if fold(column.field) == fold(wanted)]
    named = named or layout.table.named(wanted, "data.column")
    if not set(named) & set(layout.dates):
        raise InputError(f"data.column={wanted} holds no numbers. Name another column.")
    return {
        asset: sorted(own, key=lambda column: column.index not in named)
        for asset, own in by_asset.items()
        if any(column.index in named for column in own)
    }


def _choose(layout: Layout, own: list[Column], choices: Choices) -> list[Column]:
    """The column to read of one asset's; several only where they are copies or a mistake."""
    table = layout.table
    if not any(column.field for column in own):
        return own
    if choices.column is not None or (len(own) == 1 and not own[0].role):
        return own[:1]
    filled = [c for c in own if c.role in READABLE and not np.isnan(table.peek(c.index)).all()]
    ranked = sorted(filled or [c for c in own if c.role in READABLE], key=_rank)
    if not ranked:
        raise InputError(
            f"None of the columns {some((c.field for c in own), 12)} is known as a close, a price "
            "or a return. Name the one to read with data.column."
        )
    signed = [c for c in ranked if c.role in _RETURN_ROLES and (table.peek(c.index) < 0).any()]
    levels = [column for column in ranked if column not in signed and column.role != "return"]
    ranked = {"prices": levels, "returns": signed}.get(choices.kind) or ranked
    best = ranked[0]
    if best.role in ("close", "price") and choices.kind == "auto":
        best = next((c for c in signed if _adds_payouts(layout, c, best)), best)
    rivals = [column for column in ranked if _rank(column) == _rank(best)]
    if len({column.field for column in rivals}) > 1:
        numbers = [table.peek(column.index) for column in rivals]
        if not all(np.array_equal(numbers[0], other, equal_nan=True) for other in numbers):
            raise InputError(
                f"{some(column.field for column in rivals)} could each be the price. Name one with "
                "data.column, or list them as assets in data.assets."
            )
    return rivals


def _rank(column: Column) -> tuple[int, int]:
    return READABLE.index(column.role), column.rank


def _adds_payouts(layout: Layout, returns: Column, prices: Column) -> bool:
    """Whether a column of returns follows the price, but for dividends and splits."""
    if (
        returns.role != "return"
        or "price" in fold(returns.field)
        or "x" in returns.field[-1].lower()
    ):
        return False
    assets = np.zeros(len(layout.table)) if layout.assets is None else layout.assets
    order = np.lexsort((layout.row_dates.values, assets))
    price, stated = (layout.table.peek(column.index)[order] for column in (prices, returns))
    with np.errstate(all="ignore"):
        change = price[1:] / price[:-1] - 1
    known = np.isfinite(change + stated[1:]) & (np.diff(assets[order]) == 0) & (change > -1)
    change, stated = change[known], stated[1:][known]
    if len(change) < 3:
        return False
    stated = min(stated, stated / 100, key=lambda scaled: np.median(np.abs(scaled - change)))
    usual = np.median(np.abs(stated - change))
    is_simple = usual <= np.median(np.abs(stated - np.log1p(change)))
    follows = usual < 0.05 * np.median(np.abs(change))
    return bool(is_simple and follows and np.abs(stated - change).max() > max(1e-3, 20 * usual))


def without_codes(values: Floats, reading: Reading, codes: tuple[float, ...] = _CODES) -> Floats:
    """Blank the numbers that databases write for 'missing'."""
    coded = np.isin(values, codes)
    for code in np.unique(values[coded]):
        reading.note(f"{code:g} was taken to mean 'missing'.")
    return np.where(coded, np.nan, values) if coded.any() else values


def _corrected(layout: Layout, chosen: Column, own: list[Column]) -> Floats:
    """A column's numbers, with what the columns beside it say must be applied."""
    table, reading = layout.table, layout.table.reading
    values = without_codes(table.numbers(chosen.index).values, reading)
    beside = {column.role: column for column in own}
    if chosen.role in _RETURN_ROLES and fold(chosen.field).endswith(("ret", "retx")):
        if np.mean((values < -1) & ~np.isin(values, _RETURN_CODES)) == 0:
            values = without_codes(values, reading, _RETURN_CODES)
        if "delisting" in beside:
            last = table.peek(beside["delisting"].index)
            values = np.where(last >= -1, (1 + np.nan_to_num(values)) * (1 + last) - 1, values)
            reading.note(f"Returns include the delisting return in {beside['delisting'].field!r}.")
    if fold(chosen.field) in _SIGNED_PRICES and (values <= 0).any():
        reading.note(f"A negative {chosen.field!r} is a bid-ask midpoint, and 0 is missing.")
        values = np.where(values == 0, np.nan, np.abs(values))
    for name, power in (("divisor", -1), ("factor", 1)):
        if chosen.role in ("close", "price") and name in beside:
            factor = table.peek(beside[name].index)
            neutral = 1.0 if name == "factor" else np.nan
            values = values * np.where(factor > 0, factor, neutral) ** power
            reading.note(f"Prices are adjusted by {beside[name].field!r}.")
    if chosen.field:
        reading.note(f"The column read is {chosen.field!r}.")
    return values


def _show_choice(
    layout: Layout, columns: list[Column], read: dict[str, list[Column]], choices: Choices
) -> None:
    table, reading = layout.table, layout.table.reading
    if any(column.field for column in columns):
        fields = dict.fromkeys(column.field for column in columns if column.field)
        if len(fields) > 1:
            reading.note(f"data.column chooses among {some(fields, 8)}.")
        return
    reading.note("Each column is an asset." if len(read) > 1 else "There is one column of numbers.")
    for column in layout.words if not choices.assets else []:
        has_digits = matches(
            table.cells(column).cast("large_string").fill_null(""), r"^\W*\d"
        ).any()
        show = reading.warn if has_digits else reading.note
        show(f"The column {table.label(column)!r} holds text, and was skipped.")
