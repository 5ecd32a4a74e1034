"""Find the table in a grid: its dates, its header, and the titles and notes around it."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dtsm_jax.data.tables import limits
from dtsm_jax.data.tables.dates import Dates, looks_like_date, to_dates
from dtsm_jax.data.tables.grid import Grid, strings
from dtsm_jax.data.tables.numbers import Numbers, to_numbers
from dtsm_jax.support.errors import InputError

_MOST_TITLE_ROWS = 200
_SAMPLE = 24
_SEARCHED, _WIDEST_SEARCHED = 12, 400
"""How many of the first columns are searched for dates, at first and at most."""
_LABEL_NAME = re.compile(
    r"maturit|tenor|term\b|laufzeit|horizon|months|years|days|contract|期限|年限|만기", re.IGNORECASE
)
_DATE_NAME = re.compile(r"(\w+[ _])?(dates?|datum|period)\b|日期|日付|基準日|일자", re.IGNORECASE)
_IDENTIFIER = re.compile(r"\d{6,}(\.0)?")
_SERIES_NAME = re.compile(r"release|event|series|variable|indicator|name|type|kind", re.IGNORECASE)
_VALUE_NAME = re.compile(
    r"value|yield|rate|price|settle|wert|close|ytm|收益率|利回り|金利|수익률|금리", re.IGNORECASE
)
_ABOUT_THE_FILE = re.compile(
    r"publi|updated?\b|release|revis|retriev|download|(?:start|end|first|last)\b", re.IGNORECASE
)


class NoTableError(InputError):
    """A file or sheet has nothing that looks like the table sought."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Series by date, still as text.

    Attributes:
        dates: One for each row, in the file's order, and maybe repeated.
        header: The rows above the data, with a column for each series.
        corner: What stands before the series in each of those rows, such as "years:".
        context: All the text above and below the data.
        cells: Gives the cells of some series, row by row.
        value_name: The header of the column that a long table's values come from.
    """

    name: str
    dates: np.ndarray
    has_days: bool
    header: np.ndarray
    corner: list[str]
    context: str
    cells: Callable[[Sequence[int]], pa.Array]
    notes: list[str]
    value_name: str = ""

    def numbers(self, series: Sequence[int], missing: Sequence[str] = ()) -> Numbers:
        """Return the values of some series, by row and series."""
        flat, shape = to_numbers(self.cells(series), missing), (len(self.dates), len(series))
        return flat._replace(values=flat.values.reshape(shape), is_text=flat.is_text.reshape(shape))


def find_table(
    grid: Grid, is_label: Callable[[str], bool], dayfirst: bool | None = None, value_name: str | None = None
) -> Table:
    """Return the dated table in a grid, be it wide, long or on its side.

    `is_label` says whether a text names one of the series sought. It tells a long table from a wide one.
    `value_name` is a long table's column of values, in lower case.
    """
    if grid.shape[0] <= 2 and not grid.text(range(grid.shape[0]), range(grid.shape[1])).any():
        raise NoTableError(f"{grid.name} is empty. Download or save it again.")
    grid, date_column, cells = _orient(grid, is_label)
    dates = to_dates(cells, dayfirst, grid.name)
    body = _body(grid, dates, date_column)
    n_rows, n_columns = grid.shape
    above = grid.text(range(max(body[0] - _MOST_TITLE_ROWS, 0), body[0]), range(n_columns))
    above = above[(above != "").any(axis=1)]
    if not len(above):
        raise NoTableError(f"{grid.name} has no header above its dates. Add a row that names each column.")
    notes = [*grid.notes, *dates.notes, *_check_other_rows(grid, body, cells, above, is_label)]
    below = grid.text(
        range(body[-1] + 1, min(body[-1] + _MOST_TITLE_ROWS, n_rows)), range(min(n_columns, 20))
    )
    context = "\n".join(" ".join(filter(None, row)) for row in (*above, *below))

    if date_column == 0 and is_label(above[-1, 0]) and not above[-1, -1]:  # R writes no name above row names.
        above[-1] = np.roll(above[-1], 1)
    series = np.delete(np.arange(n_columns), date_column)
    series = series[(series > date_column) | (above[-1, series] != "")]
    table = Table(
        name=grid.name,
        dates=dates.values[body],
        has_days=dates.has_days,
        header=above[:, series],
        corner=[" ".join(row[: date_column + 1]) for row in above],
        context=context,
        cells=lambda chosen: grid.at(body[:, None], series[np.asarray(chosen, dtype=int)]),
        notes=notes,
    )
    return _widened(table, is_label, value_name) or table


def _orient(grid: Grid, is_label: Callable[[str], bool]) -> tuple[Grid, int, pa.Array]:
    """Return the grid with its dates running down, and their column and cells."""
    down = _date_counts(grid)
    is_upright = down.max(initial=0) >= min(grid.shape[1], _SAMPLE)
    across = np.zeros(0, int) if is_upright else _date_counts(grid.transposed(), 40)
    for row in np.flatnonzero(across > 1) if down.any() else ():  # Such as each series' date of publication.
        cells = grid.text([row], range(min(grid.shape[1], _MOST_TITLE_ROWS)))[0]
        if len(set(filter(looks_like_date, cells))) == 1 or _ABOUT_THE_FILE.search(cells[0]):
            across[row] *= across[row] > _SAMPLE / 2 and not _date_counts(grid, 1).any()
    if across.max(initial=0) > max(down.max(initial=0), 1):
        grid, down = grid.transposed(), across
    if not down.any():  # The dates may stand after many series.
        down = _date_counts(grid, _WIDEST_SEARCHED)
        down *= down > min(grid.shape[0], _SAMPLE) / 2
    rows = np.arange(grid.shape[0])
    if down.any():
        column = int(np.argmax(down >= 0.8 * down.max()))
        return grid, column, grid.at(rows, column)

    for row in grid.text(rows[:_MOST_TITLE_ROWS], range(min(grid.shape[1], _SEARCHED))):
        names = [cell.lower() for cell in row]
        if "year" in names and "month" in names:
            columns = [names.index(part) for part in ("year", "month", "day") if part in names]
            parts = [grid.at(rows, column) for column in columns]
            joined = pc.binary_join_element_wise(*parts, strings(["-"])[0])
            return grid, max(columns), pc.utf8_trim(joined, "-")
    filled = [row for row in grid.text(rows[-5:], range(min(grid.shape[1], _SEARCHED))) if row.any()]
    last = filled[-1] if filled else [""]
    has_yields = any(re.fullmatch(r"-?\d+[.,]\d{2,}", cell) for cell in last)
    is_header = any(map(is_label, last[1:])) and not last[0] and not has_yields
    if is_header or any(map(_DATE_NAME.match, last[:2])):
        raise NoTableError(f"{grid.name} has a header but no rows of data. Download or save it again.")
    raise NoTableError(
        f"{grid.name} has no column or row of dates. Write dates like 1990-01-31, 1990-01 or 1990Q1."
    )


def _date_counts(grid: Grid, searched: int = _SEARCHED) -> np.ndarray:
    """Return how many cells look like dates in each of the first columns, among rows from all over."""
    n_rows, n_columns = grid.shape
    rows = np.unique(np.linspace(0, n_rows - 1, min(n_rows, _SAMPLE)).astype(int))
    sample = grid.text(rows, range(min(n_columns, searched)))
    return np.array([sum(map(looks_like_date, column)) for column in sample.T], dtype=int)


def _body(grid: Grid, dates: Dates, date_column: int) -> np.ndarray:
    """Return the rows that hold data. A date that stands alone above the header is a title."""
    body = np.flatnonzero(~np.isnat(dates.values))
    if not len(body):
        raise NoTableError(f"{grid.name} has no dates that can be read. Write them like 1990-01-31.")
    columns = range(date_column + 1, grid.shape[1])
    while len(body) > 1 and body[1] - body[0] > 1 and not grid.text(body[:1], columns).any():
        body = body[1:]
    if not grid.is_aligned and not grid.is_transposed:
        widths = np.diff(grid.edges)[body]
        for row, width in zip(body[widths != widths.max()], widths[widths != widths.max()], strict=True):
            raise InputError(
                f"In {grid.name}, the row for {dates.values[row]} has {width} cells and others have "
                f"{widths.max()}. Between spaces a blank cell leaves no trace, so write NA there."
            )
    return body


def _check_other_rows(
    grid: Grid, body: np.ndarray, date_cells: pa.Array, above: np.ndarray, is_label: Callable[[str], bool]
) -> list[str]:
    """Refuse a row of numbers with no readable date, and a second, different header. Return notes."""
    is_other = np.arange(grid.shape[0]) >= body[0] - 1
    is_other[body] = False
    others, notes = np.flatnonzero(is_other), []
    cells = grid.at(others[:, None], np.arange(grid.shape[1]))
    is_filled = pc.binary_length(cells).to_numpy().reshape(len(others), grid.shape[1]) > 0
    others = others[is_filled.sum(axis=1) > 1]
    if len(others) > 10 * _MOST_TITLE_ROWS:
        others = others[: 10 * _MOST_TITLE_ROWS]
    headers = {tuple(row) for row in (above if len(others) and others[0] >= body[0] else above[:-1])}
    for index, row in zip(others, grid.text(others, range(grid.shape[1])), strict=True):
        written, where = date_cells[index].as_py(), "Column" if grid.is_transposed else "Row"
        has_digits = re.search(r"\d\d", written) and len(written) < 20 and not is_label(written)
        if index < body[0]:
            if not has_digits or len(above) == 1:
                continue
        elif tuple(row) in headers or tuple(row) == tuple(above[-1]):
            continue
        n_numbers = np.isfinite(to_numbers(strings(row)).values).sum()
        is_data = n_numbers > 0 and n_numbers >= np.count_nonzero(row) / 2
        if body[0] <= index < body[-1] and not is_data and sum(map(is_label, row)) > 1:
            raise InputError(
                f"{grid.name} has a second, different header in {where.lower()} {index + 1}. Split it."
            )
        if is_data and (index < body[-1] or has_digits):
            raise InputError(
                f"{where} {index + 1} of {grid.name} has numbers, but {written[:40]!r} is not a date. "
                "Correct the date or remove the numbers."
            )
        if is_data:
            notes.append(f"Left out the line {written[:40]!r} after the table, which has no date.")
    return notes


def _widened(table: Table, is_label: Callable[[str], bool], value_name: str | None) -> Table | None:
    """Return a long table, whose rows each name their series, as a wide one. Return None for any other."""
    if (
        len(table.header) > 1
        and table.header[-2].all()
        and len(set(table.header[-1])) < table.header.shape[1]
    ):
        table = dataclasses.replace(table, header=table.header[:-1])  # The last row gives units.
    names = [str(name) for name in table.header[-1]]
    if len(names) < 2 or len(names) > 60 or any(is_label(name) for name in table.header[-3:].ravel()):
        return None
    columns = [table.cells([index]) for index in range(len(names))]
    firsts = [column[:200].unique().to_pylist() for column in columns]
    is_numeric = [
        not to_numbers(column[:200]).is_text.all() and any(first)
        for column, first in zip(columns, firsts, strict=True)
    ]
    keys = [
        index
        for index, first in enumerate(firsts)
        if any(map(is_label, first))
        and (
            _LABEL_NAME.search(names[index])
            or not is_numeric[index]
            or all(map(_IDENTIFIER.fullmatch, first))
        )
    ]
    values = [index for index in range(len(names)) if is_numeric[index] and index not in keys]
    values = [index for index in values if " ".join(names[index].lower().split()) == value_name] or values
    values = [index for index in values if _VALUE_NAME.search(names[index])] or values
    if not keys or not values:
        return None
    if len(values) > 1:
        raise InputError(
            f"{table.name} has a row for each date and series, but its values could be in "
            f"{' or '.join(repr(names[index]) for index in values)}. Keep one of those columns, or for "
            f"yields say columns={names[values[0]]!r} (--columns)."
        )

    return _pivoted(table, keys[0], values[0])


def widened_by_name(table: Table) -> Table:
    """Return a table with one column of series' names and one of values as a wide one. Leave any other."""
    if table.header.shape[1] > _SEARCHED:
        return table
    numbers = table.numbers(range(table.header.shape[1]))
    values = np.flatnonzero(np.isfinite(numbers.values).any(axis=0))
    keys = [
        index
        for index, name in enumerate(table.header[-1])
        if _SERIES_NAME.search(name) and numbers.is_text[:, index].all()
    ]
    is_long = len(values) == 1 and keys and len(table.cells(keys[:1]).unique()) > 1
    return _pivoted(table, keys[0], values[0]) if is_long else table


def _pivoted(table: Table, key: int, value: int) -> Table:
    series, labels = pd.factorize(table.cells([key]).to_pandas())
    # A repeated date and series opens another row, so that it is checked like any duplicate.
    repeat = pd.DataFrame({"date": table.dates, "series": series}).groupby(["date", "series"]).cumcount()
    row, distinct = pd.MultiIndex.from_arrays([table.dates, repeat]).factorize()
    limits.require_shape(len(distinct), len(labels), table.name)
    place = np.full((len(distinct), len(labels)), len(row))
    place[row, series] = np.arange(len(row))
    flat = pa.concat_arrays([table.cells([value]), strings([""])])
    return dataclasses.replace(
        table,
        dates=distinct.get_level_values(0).to_numpy().astype("datetime64[D]"),
        header=np.array([list(labels)], dtype=object),
        corner=[str(table.header[-1, key])],
        value_name=str(table.header[-1, value]),
        cells=lambda chosen: flat.take(place[:, list(chosen)].ravel()),
    )
