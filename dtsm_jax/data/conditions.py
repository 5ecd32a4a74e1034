"""Read a scenario's conditions as a person types them: horizons or dates down, and series across."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import label, to_months
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, format_date, period_ends
from dtsm_jax.data.tables import dates, grid, numbers, sources, workbook
from dtsm_jax.support.errors import InputError

_PLUS_OR_MINUS = re.compile(r"\s*(?:±|\+/-|\+-)\s*")
_WORDS = re.compile(r"\b(?:yields?|rates?|in|ahead)\b|[(%)]")
_UNIT = re.compile(r"[\s,]*(\(.*\)|%)$")
_ROW_NAMES = ("horizon", "horizons", "date", "month", "months")
_MOST_CELLS = 100_000
_LARGEST_RATE = 100
_MOST_YEARS = 100


class Condition(NamedTuple):
    """What one series is to be."""

    horizon: int
    """In months after the last date."""
    series: float | str
    """A maturity in months, or the name of a macro series."""
    value: float
    sd: float

    def describe(self) -> str:
        """Return it in words."""
        name = self.series if isinstance(self.series, str) else f"the {label(self.series)} yield"
        return f"{name} at {self.value:g}{f' ± {self.sd:g}' * bool(self.sd)}, {label(self.horizon)} ahead"


def read_conditions(
    source: object, tolerance: float, last: pd.Timestamp, frequency: str, macro: Sequence[str]
) -> list[Condition]:
    """Return the conditions in order. A cell such as "2 ± 0.25" has its own sd, and any other `tolerance`."""
    table = _table(source)
    found: dict[tuple[int, float | str], Condition] = {}
    for row, column in np.argwhere(table[1:, 1:] != "") + 1:
        where = f"row {table[row, 0]!r}, column {table[0, column]!r}"
        if (cell := _cell(table[row, column], tolerance, where)) is None:
            continue
        new = Condition(_horizon(table[row, 0], last, frequency), _series(table[0, column], macro), *cell)
        if not isinstance(new.series, str) and abs(new.value) >= _LARGEST_RATE:
            raise InputError(f"Yields are in percent per year, but {where} has {new.value:g}.")
        if (old := found.setdefault(new[:2], new)) != new:
            raise InputError(f"Two conditions contradict each other: {old.describe()}, and {new.describe()}.")
    if str(source).lower().endswith(".xls") and any(0 < abs(each.value) < 0.2 for each in found.values()):
        warnings.warn(
            "An xls workbook stores 2% as 0.02, which is read as 0.02%. Save as xlsx or CSV.", stacklevel=5
        )
    return sorted(found.values(), key=lambda each: each.horizon)


def _table(source: object) -> np.ndarray:
    """Return cells of text, with the series' names in the first row and the horizons in the first column."""
    if source is None or isinstance(source, Mapping | pd.Series | pd.DataFrame):
        try:
            frame = pd.DataFrame(source)
        except ValueError:
            raise InputError('Give each series its horizons, as in {"3m": {12: 2.0}}.') from None
        frame = (
            frame.set_index(names[0])
            if (names := [each for each in frame if str(each).lower() in _ROW_NAMES])
            else frame
        )
        rows = [["", *frame.columns], *frame.itertuples(name=None)]
        return np.array([grid.strings(row).to_pylist() for row in rows], dtype=object)
    cells = next(sources.read_grids(cast(sources.One, sources.listed(source)[0])))
    if cells.shape[0] * cells.shape[1] > _MOST_CELLS:
        raise InputError(f"{cells.name} is too large for a table of conditions.")
    table = cells.text(*map(np.arange, cells.shape))
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith((".xlsx", ".xlsm")):
        values = numbers.to_numbers(grid.strings(table.ravel().tolist())).values.reshape(table.shape)
        is_percent = np.isin(values, list(workbook.percent_cells(Path(source).expanduser())))
        table[is_percent] = [f"{100 * value:.12g}" for value in values[is_percent]]
    table = table[(table != "").any(axis=1)]
    table = table[((table != "").sum(axis=1) > 1).argmax() :] if _has_title(table) else table
    table = table[:, (table != "").any(axis=0)]
    if min(table.shape) < 2:
        raise InputError(
            f"{cells.name} needs a row of maturities or macro names, and horizons in its first column."
        )
    return table


def _has_title(table: np.ndarray) -> bool:
    return (
        len(table) > 2
        and (table[0] != "").sum() == 1
        and (table[0] != "").argmax() == (table != "").any(axis=0).argmax()
    )


def _cell(text: str, tolerance: float, where: str) -> tuple[float, float] | None:
    values, is_text, *_ = numbers.to_numbers(grid.strings(_PLUS_OR_MINUS.split(text.strip())))
    if is_text.any() or len(values) > 2 or not (values[1:] >= 0).all():
        raise InputError(f"The conditions have {text!r} in {where}. Write 2, or 2 ± 0.25, or leave it blank.")
    return (
        None
        if np.isnan(values[0])
        else (float(values[0]), float(values[1]) if len(values) > 1 else tolerance)
    )


def _series(text: str, macro: Sequence[str]) -> float | str:
    if names := [name for name in macro if name == text] or [
        name for name in macro if name.lower() == _UNIT.sub("", text.lower())
    ]:
        return names[0]
    try:
        return to_months(_WORDS.sub("", text.lower()))
    except InputError:
        others = f", or a macro series: {', '.join(macro)}" if macro else ". This model has no macro series"
        raise InputError(
            f"The conditions have a column {text!r}. Name a maturity, such as 3m or 10y{others}."
        ) from None


def _horizon(text: str, last: pd.Timestamp, frequency: str) -> int:
    step = MONTHS_PER_PERIOD[frequency]
    try:
        months = to_months(_WORDS.sub("", text.lower()), allow_zero=True)
    except InputError:
        if not dates.looks_like_date(day := text.removesuffix(" 00:00:00")):
            raise InputError(
                f"The conditions have a row {text!r}. Write months ahead, such as 12 or 1y, or a date."
            ) from None
        (end,) = period_ends(
            pd.DatetimeIndex(dates.to_dates(grid.strings([day]), None, "the conditions")[0]), frequency
        )
        is_short = str(end.year) not in day and not day.isdigit()  # A year of two digits is read as past.
        years = (end.year - last.year + 50) % 100 - 50 if is_short else end.year - last.year
        months = 12 * years + end.month - last.month
    if months <= 0:
        raise InputError(
            f"The conditions' row {text!r} is not after the last date, {format_date(last, frequency)}."
        )
    if months > 12 * _MOST_YEARS:
        raise InputError(f"The conditions' row {text!r} is more than {_MOST_YEARS} years ahead.")
    if months % step:
        raise InputError(
            f"This model moves in steps of {label(step)}, so use a multiple of that, not {text!r}."
        )
    return int(months)
