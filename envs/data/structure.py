"""Where in a grid the table lies: its dates, its header, its last row, and which way it runs."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlpo.envs.arrays import Bools, Ints
from rlpo.envs.data.dates import DAY, Dates, parse_dates
from rlpo.envs.data.grid import Grid
from rlpo.envs.data.numerals import is_number, matches
from rlpo.envs.data.reading import Reading, some
from rlpo.envs.data.table import Table
from rlpo.envs.data.vocabulary import fold, role
from rlpo.envs.errors import InputError

_HEAD_ROWS = 300
_HEAD_COLUMNS = 64
_CALENDAR_STEPS = {1, 2, 3, 7, 14, *range(28, 34), *range(89, 94), 365, 366}
_DATE_ROLES = {"date": 3, "time": 2, "year": 2, "month": 1, "day": 1}


class NoDates(InputError):
    """A grid or a table in which no column or row holds dates."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "No rows with dates were found. Check that it is not empty; give each row a date, such "
            "as 2024-01-31, or name the column with data.date_column."
        )


def date_fitness(dates: Dates, label: str, column: int) -> tuple[int, ...]:
    """How surely a column holds the rows' dates; empty if it does not.

    Identifiers, prices and volumes can pass for dates written as numbers. Without a label that
    says so, such a column must come first and run in order, in a calendar's steps.
    """
    named = _DATE_ROLES.get(role(label), 0)
    stamps = dates.values[dates.found]
    if not len(stamps):
        return ()
    if not named and dates.certainty < 3 and dates.found.mean() < 0.7:
        return ()
    if not named and dates.certainty == 1:
        steps = np.diff(stamps) / DAY
        steps = steps[steps != 0]
        if column > 1 or not len(steps) or abs(np.sign(steps).mean()) < 0.8:
            return ()
        if dates.offsets is None and int(abs(np.median(steps))) not in _CALENDAR_STEPS:
            return ()
    return named, int(dates.found.mean() > 0.5), dates.certainty, -column


@dataclass(frozen=True)
class _Anchor:
    """The first date of a table."""

    fitness: tuple[int, ...]
    row: int
    column: int


def find_table(grid: Grid, reading: Reading, date_column: str | None) -> tuple[Table, int]:
    """Return the first table of dated rows, and which of its columns holds the dates."""
    anchor = _anchor(grid, date_column)
    row_word = "line" if grid.separator else "row"
    if date_column is None and (turned := _turned(grid, anchor)) is not None:
        grid, anchor, row_word = turned, _anchor(turned, None), "column"
        reading.note("Dates run across the columns, and assets down the rows.")
    if anchor is None:
        raise NoDates(date_column and f"data.date_column={date_column} holds no dates. Check it.")  # type: ignore[arg-type]
    header, title = _header(grid, anchor)
    body = np.arange(anchor.row, len(grid))
    width = max([*map(len, header), 0]) or int(grid.lengths[body[:_HEAD_ROWS]].max())
    header = [row + [""] * (width - len(row)) for row in header]
    table = Table(header, width, body, grid.column, reading, grid.separator, title, row_word)
    table = replace(table, rows=_dated_rows(grid, table, anchor.column))
    _check_lengths(grid, table)
    return table, anchor.column


def find_records(grid: Grid, reading: Reading, is_header: Callable[[set[str]], bool]) -> Table:
    """Return the rows below the first one whose labels' roles make a header, or else all rows."""
    head = range(min(len(grid), _HEAD_ROWS))
    top = next((i for i in head if is_header(set(map(role, grid.row(i))))), None)
    rows = np.arange(0 if top is None else top + 1, len(grid))
    rows = rows[~_blank(grid, rows)]
    header = [] if top is None else [grid.row(top)]
    width = len(header[0]) if header else int(grid.lengths.max(initial=0))
    table = Table(header, width, rows, grid.column, reading, grid.separator, row_word="line")
    _refuse_long_rows(grid, table)
    return table


def _anchor(grid: Grid, wanted: str | None) -> _Anchor | None:
    head = np.arange(min(len(grid), _HEAD_ROWS))
    width = int(grid.lengths[head].max(initial=0))
    columns = sorted({*range(min(width, _HEAD_COLUMNS)), *range(width)[-1:]})
    if wanted is not None:
        labelled = {j for i in head for j, c in enumerate(grid.row(i)) if fold(c) == fold(wanted)}
        columns = sorted(labelled) or ([int(wanted) - 1] if re.match(r"[1-9]\d*$", wanted) else [])
    anchors = []
    for column in columns:
        cells = grid.column(column, head)
        dates = parse_dates(cells)
        if not dates.found.any():
            continue
        row = _first_row(grid, dates.found, column)
        above = [cell for cell in cells[:row].to_pylist() if cell][-3:]
        label = "date" if wanted else next((c for c in reversed(above) if role(c)), "")
        filled = np.flatnonzero(matches(cells, r"\d"))
        if fitness := date_fitness(dates.at(filled[filled >= row]), label, column):
            # A date in a title stands alone; those of a table fill their column.
            many = 3 * dates.found.sum() >= len(filled[filled >= row]) and dates.found.sum() > 2
            anchors.append(_Anchor((int(many), *fitness), row, column))
            if many and fitness[0] == _DATE_ROLES["date"]:
                break
    return max(anchors, key=lambda anchor: anchor.fitness, default=None)


def _first_row(grid: Grid, found: Bools, column: int) -> int:
    """The first row with a date that does not belong to a title."""
    rows = np.flatnonzero(found)
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    for run, following in zip(runs, runs[1:], strict=False):
        between = [grid.row(i) for i in range(run[-1] + 1, following[0])]
        beside = [cell for i in run[:3] for j, cell in enumerate(grid.row(i)) if j != column]
        header_follows = any(_is_words(row) for row in between)
        if len(run) > 3 or not header_follows or (len(run) > 1 and _numbers_in(beside)):
            return int(run[0])
    return int(runs[-1][0])


def _numbers_in(cells: list[str]) -> int:
    return int(is_number(pa.array(cells, pa.large_string())).sum())


def _is_words(row: list[str]) -> bool:
    """Whether a row could be a header: it has words, beyond its first cell too, and no numbers."""
    has_words = any(letter.isalpha() for cell in row[1:] for letter in cell)
    return any(role(cell) == "date" for cell in row) or (has_words and not _numbers_in(row))


def _turned(grid: Grid, anchor: _Anchor | None) -> Grid | None:
    """The grid with rows as columns, if a row is a better run of dates than any column."""
    for index in range(min(len(grid), 30)):
        if anchor and anchor.fitness[:1] == (1,) and anchor.fitness[3] > 1 and index >= anchor.row:
            return None
        cells = grid.row(index)
        if sum(cell[-1:].isdigit() for cell in cells) < 2:
            continue
        dates = parse_dates(pa.array(cells, pa.large_string()))
        first = int(dates.found.argmax())
        filled = [j for j in range(first, len(cells)) if cells[j]]
        if dates.found.sum() < max(2, 0.9 * len(filled)) or not date_fitness(
            dates.at(filled), "", 0
        ):
            continue
        if anchor and anchor.fitness[0] and anchor.fitness[3] >= dates.certainty:
            return None
        below = np.arange(index + 1, len(grid))
        below = below[~_blank(grid, below)]
        is_data = [_numbers_in(grid.row(i)[first:]) > 0 for i in below[:1000]]
        if any(is_data):
            # Titles and footers have nothing under the dates.
            filled_rows = [i for i in below if any(grid.row(i)[first:])]
            return grid.transposed(np.array([index, *filled_rows]))
    return None


def _header(grid: Grid, anchor: _Anchor) -> tuple[list[list[str]], str]:
    """The rows of labels above the first date, and the title above them."""
    body = [grid.row(i) for i in range(anchor.row, min(anchor.row + 5, len(grid)))]
    width = len(body[0])
    used = {j for row in body for j, cell in enumerate(row) if cell}
    header: list[list[str]] = []
    top, labelled = anchor.row, False
    for index in range(anchor.row - 1, max(anchor.row - 20, -1), -1):
        row = grid.row(index)
        row = row[1:] if row[:1] == ["#"] and len(row) > width else row
        filled = [cell for cell in row if cell.strip("-=:_ ")]
        is_line_of_text = not filled or (not any(row[1:]) and len(used) > 1)
        if is_line_of_text and filled and role(row[0]) in _DATE_ROLES:
            header.insert(0, row)
        elif labelled and (is_line_of_text or len(row) > max(width, *map(len, header))):
            break
        elif labelled or (not is_line_of_text and _could_label(row, width, len(used))):
            if _is_row_of_data(row, anchor.column, grid.row(index - 1) if index else []):
                raise _bad_date(row[anchor.column], f"line {index + 1}")
            # A header may leave out the label of the first column.
            is_one_short = len(row) == width - 1 and len(row) in used and row[0] != ""
            if is_one_short and role([*row, ""][anchor.column]) not in _DATE_ROLES:
                row = ["", *row]
            header.insert(0, row)
            top, labelled = index, True
    title = " ".join(cell for index in range(top) for cell in grid.row(index) if cell)
    return header if labelled else [], title


def _could_label(row: list[str], width: int, used: int) -> bool:
    """Whether a row has enough cells to be the header, rather than a title with a comma."""
    return any(map(role, row)) or (len(row) >= width - 1 and 4 * sum(map(bool, row)) >= used)


def _is_row_of_data(row: list[str], column: int, above: list[str]) -> bool:
    """Whether a row that has no date is yet data: numbers right below the labels."""
    corner, cells = "".join(row[column : column + 1]), [c for c in row[column + 1 :] if c]
    if not corner or role(corner) or 2 * _numbers_in(cells) <= len(cells):
        return False
    if re.fullmatch(r"[^\W\d]+:", corner) or all(cell == "1" for cell in cells):
        return False
    is_labelled = role("".join(above[column : column + 1])) == "date"
    return is_labelled or (
        len(above) == len(row) and any(re.search("[.,]", c) for c in cells) and _is_words(above)
    )


def _blank(grid: Grid, rows: Ints) -> Bools:
    joined = pc.binary_join(grid.rows.take(rows), pa.scalar("", pa.large_string()))
    return ~matches(joined, r"[^-=_\s\x{a0}]")


def further_date_columns(table: Table, column: int) -> list[int]:
    """The other columns that start with a spelled date, or have the same label."""
    head = table.rows[:5]
    label = fold(table.label(column))
    return [
        other
        for other in range(column + 1, table.width)
        if (label and re.sub(r"\d+$", "", fold(table.label(other))) == label != "column")
        or _starts_with_date(table.fetch(other, head))
    ]


def _starts_with_date(cells: pa.Array) -> bool:
    if not pa.types.is_large_string(cells.type):
        return bool(pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type))
    if not re.search(r"\d\D+\d+\D+\d|\d[-/]\d|[a-zA-Z]{3}\W?\d", cells[0].as_py()):
        return False
    dates = parse_dates(cells)
    return bool(dates.certainty == 3 and dates.found[0])


def _dated_rows(grid: Grid, table: Table, column: int) -> Ints:
    """The rows of the first table. What stands between and below them is skipped and shown."""
    reading, rows = table.reading, table.rows
    dates = parse_dates(table.cells(column), reading.date_order)
    found = dates.found
    if not found.all():
        # Where each asset has its own dates, the first may run out early.
        empty = matches(table.cells(column), "^$")
        for other in (
            further_date_columns(table, column) if (empty & ~_blank(grid, rows)).any() else []
        ):
            found |= empty & parse_dates(table.cells(other)).found
    gaps = np.flatnonzero(~found)
    last = np.flatnonzero(found).max(initial=-1)
    skipped = []
    for gap in gaps[~_blank(grid, rows[gaps])].tolist():
        row = grid.row(rows[gap])
        cell = [*row, *[""] * table.width][column]
        repeated = any(
            label[: len(row)] == row and not any(label[len(row) :]) for label in table.header
        )
        is_header = repeated or (_is_words(row) and 2 * sum(map(bool, row)) > table.width)
        if not is_header and _numbers_in(row[:column] + row[column + 1 :]):
            is_label = re.search(r"[^\W\d]{3}", cell) and not re.search(r"\d+\D+\d", cell)
            if not is_label and (cell or gap < last):
                raise _bad_date(cell, table.place(gap))
        if gap > last or (is_header and not _goes_on(table, dates, gap, repeated)):
            what = "Of several tables the first was read" if gap < last else "A footer was skipped"
            text = " ".join(filter(None, row))
            reading.note(
                f"{what}: {table.place(gap)} ({some([text])}) and all below it are left out."
            )
            found[gap:] = False
            skipped = [i for i in skipped if found[i:].any()]
            break
        if not repeated:
            skipped.append(gap)
    if skipped:
        texts = (" ".join(filter(None, grid.row(rows[i]))) for i in skipped)
        reading.warn(
            f"Rows without a date were skipped, from {table.place(skipped[0])}: {some(texts, 3)}."
        )
    return rows[found]


def _goes_on(table: Table, dates: Dates, gap: int, repeated: bool) -> bool:
    """Whether a header repeats because files of one table were joined end to end."""
    if not repeated:
        return False
    before, after = (part[~np.isnat(part)] for part in np.split(dates.values, [gap]))
    by_asset = any(table.role(j) == "asset" for j in range(table.width))
    if by_asset or not len(before) or not len(after):
        return True
    return not before.min() <= after[: len(before)][len(after[: len(before)]) // 2] <= before.max()


def _bad_date(cell: str, place: str) -> InputError:
    return InputError(
        f"{some([cell])} in {place} is not a date like the others. Correct it or remove the row. "
        "If day and month change places within the file, save it again with dates as 2024-01-31."
    )


def _refuse_long_rows(grid: Grid, table: Table) -> None:
    long = np.flatnonzero(grid.lengths[table.rows] > table.width)
    for column in range(table.width, int(grid.lengths[table.rows].max(initial=0))):
        if (filled := matches(grid.column(column, table.rows[long]), ".")).any():
            raise InputError(
                f"There are more cells in {table.place(long[filled][0])} than the {table.width} "
                "columns. Label every column, and quote a cell that holds the separator."
            )


def _check_lengths(grid: Grid, table: Table) -> None:
    """A lost or an added cell would move every later value to another asset."""
    _refuse_long_rows(grid, table)
    labelled = max((j + 1 for j in range(table.width) if table.labels(j)), default=table.width)
    if (short := np.flatnonzero(grid.lengths[table.rows] < labelled)).size:
        cause = f"There are fewer cells in {table.place(short[0])} than the {labelled} columns"
        if grid.separator == " ":
            raise InputError(f"{cause}. Spaces cannot mark a blank: save the file with commas.")
        table.reading.warn(f"{cause} ({len(short)} such rows); the last ones count as blank.")
