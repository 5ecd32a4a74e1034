"""A table whose rows are records and whose columns are known by name."""

import dataclasses
import re
from collections.abc import Callable, Mapping

import numpy as np

from dtsm_jax.data.tables.dates import to_dates
from dtsm_jax.data.tables.grid import Grid, strings
from dtsm_jax.data.tables.numbers import to_numbers
from dtsm_jax.support.errors import InputError

_MOST_TITLE_ROWS, _WIDEST = 200, 200


@dataclasses.dataclass(frozen=True)
class Records:
    """Cells of text by column.

    Attributes:
        columns: The cells under each name, which is in lower case.
        headers: Each column's header as it is written.
        lines: The number of each record's row in the file.
    """

    name: str
    columns: Mapping[str, np.ndarray]
    headers: Mapping[str, str]
    lines: np.ndarray

    def refuse(self, is_bad: np.ndarray, column: str, advice: str) -> None:
        """Raise an error that names the first bad cell of a column, if there is one."""
        for row in np.flatnonzero(is_bad):
            cell = self.columns[column][row][:40]
            raise InputError(
                f"In {self.name}, row {self.lines[row]} has {repr(cell) if cell else 'nothing'} under "
                f"{self.headers[column]!r}. {advice}"
            )

    def where(self, is_kept: np.ndarray) -> "Records":
        """Return some of the records."""
        columns = {name: cells[is_kept] for name, cells in self.columns.items()}
        return dataclasses.replace(self, columns=columns, lines=self.lines[is_kept])

    def is_missing(self, column: str) -> np.ndarray:
        """Return which cells of a column are blank or marked as missing."""
        numbers = to_numbers(strings(self.columns[column].tolist()))
        return np.isnan(numbers.values) & ~numbers.is_text

    def numbers(self, column: str) -> np.ndarray:
        """Return a column's numbers, with NaN for those that are missing."""
        numbers = to_numbers(strings(self.columns[column].tolist()))
        self.refuse(numbers.is_text, column, "Write a number.")
        return numbers.values

    def dates(self, columns: list[str], dayfirst: bool | None) -> list[np.ndarray]:
        """Return columns of dates, all read one way. A month or a quarter stands for its last day."""
        cells = np.concatenate([self.columns[column] for column in columns])
        days = to_dates(strings(cells.tolist()), dayfirst, self.name).values
        for index in np.flatnonzero(days == days.astype("datetime64[M]")):
            if not to_dates(strings([cells[index]]), True, self.name).has_days:
                days[index] = (days[index].astype("datetime64[M]") + 1).astype("datetime64[D]") - 1
        found = np.split(days, len(columns))
        for column, values in zip(columns, found, strict=True):
            self.refuse(np.isnat(values) & ~self.is_missing(column), column, "Write a date like 2025-10-31.")
        return found


def top_names(grid: Grid) -> list[list[str]]:
    """Return a grid's first rows as names: in lower case, and without remarks in brackets."""
    top = grid.text(range(min(grid.shape[0], _MOST_TITLE_ROWS)), range(min(grid.shape[1], _WIDEST)))
    return [
        [re.sub(r"[(\[].*", "", cell, flags=re.DOTALL).strip(" #*:").lower() for cell in row] for row in top
    ]


def find_records(grid: Grid, is_header: Callable[[set[str]], bool]) -> Records | None:
    """Return the records below the first row that is a header. Titles, notes and blank rows are left out."""
    top = top_names(grid)
    start = next((index for index, row in enumerate(top) if is_header(set(row))), None)
    if start is None:
        return None
    names, lines = top[start], np.arange(start, grid.shape[0])
    cells = grid.text(lines, range(len(names)))
    header, n_filled = cells[0], (cells != "").sum(axis=1)
    is_record = (n_filled > 1) & (cells != header).any(axis=1)
    is_record &= [any(re.search(r"\d", cell) for cell in row[1:]) and row[0][:1] != "#" for row in cells]
    for name in names:
        if name and names.count(name) > 1:
            raise InputError(f"{grid.name} has two columns named {name!r}. Rename one.")
    if not grid.is_aligned:
        for line in lines[is_record & (n_filled != n_filled[0])]:
            raise InputError(
                f"In {grid.name}, row {line + 1} and the header differ in their numbers of cells. Separate "
                "the cells with commas."
            )
    columns = {name: cells[is_record, index] for index, name in enumerate(names) if name}
    return Records(grid.name, columns, dict(zip(names, header, strict=True)), lines[is_record] + 1)
