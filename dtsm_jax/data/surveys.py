"""Read forecasts of yields: surveys, or one's own views."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from dtsm_jax.data import spf
from dtsm_jax.data.maturities import to_months
from dtsm_jax.data.tables import sources
from dtsm_jax.data.tables.grid import Grid
from dtsm_jax.data.tables.records import Records, find_records, top_names
from dtsm_jax.support.errors import InputError

_View: TypeAlias = Mapping[str, object]
SurveySource: TypeAlias = sources.One | _View | Iterable[sources.One | _View]

_REQUIRED = (*spf.KEYS, "value")
_OPTIONAL = ("sd", "available")
_TYPES = {"date": "datetime64[us]", "value": "float64", "sd": "float64", "available": "datetime64[us]"}
_LONGEST = 1200
_NEAR_NAMES = {
    "sd": r"s\.d\.?|se|st(an)?d(ard)?[ _.]*(dev\w*|err\w*)?\.?|sigma|survey_sd",
    "available": r"avail.*|released?([ _]date)?|published",
}
"""Headers that are surely meant as an optional column. To pass over one would change the results."""


def read_surveys(
    source: SurveySource, *, dayfirst: bool | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Return forecasts of yields as a sorted table, with a row for each.

    A row says that on `date` the yield of `maturity` months was expected to average `value` percent over
    the months `first` to `last` ahead, both included. Two columns are optional: `sd`, the standard deviation
    of the row's error, and `available`, the day on which it was published. Rows with no value are left out.

    Args:
        source: A table with those columns, as a file or a DataFrame. A dict is one row. Or the Philadelphia
            Fed's workbooks of the Survey of Professional Forecasters. A list or a folder joins several.
        dayfirst: Whether 01/02/1990 is the first of February.
        sheet: The sheet of a workbook. By default all that hold forecasts.
    """
    tidy, workbooks = [], []
    for one in _sources(source):
        grids = list(sources.read_grids(one, sheet))
        tables = [table for grid in grids if (table := find_records(grid, _is_header))]
        if not tables:
            raise _no_table(grids)
        for table in tables:
            if not len(table.lines):
                continue
            if spf.is_header(set(table.columns)):
                workbooks.append((table.name, spf.to_rows(table)))
            else:
                tidy.append(_tidy_rows(table, dayfirst))
    workbooks = [(name, rows) for name, rows in workbooks if len(rows)]
    parts = [rows for rows in tidy if len(rows)] + ([spf.merged(workbooks)] if workbooks else [])
    if not parts:
        raise InputError("The surveys hold no forecast. Give at least one row with a value.")
    rows = pd.concat(parts).sort_values(spf.KEYS, ignore_index=True)
    rows = rows.astype({name: _TYPES.get(name, "int64") for name in rows})
    for date, maturity, first, last in rows.loc[rows.duplicated(spf.KEYS), spf.KEYS].to_numpy():
        raise InputError(
            f"The surveys have duplicate rows for {date:%Y-%m-%d}, maturity {maturity}, months {first} to "
            f"{last}. Keep one, or their mean."
        )
    return rows[[name for name in (*_REQUIRED, *_OPTIONAL) if name in rows]]


def _sources(source: SurveySource) -> list[sources.One]:
    """Return files and frames, with the dicts as frames."""
    if isinstance(source, Mapping | pd.Series):
        view = dict(source)
        try:
            return [pd.DataFrame(view if any(map(pd.api.types.is_list_like, view.values())) else [view])]
        except (TypeError, ValueError):
            raise InputError(
                "In a dict of surveys, give each key one value, or lists of one length."
            ) from None
    if not isinstance(source, list | tuple):
        return sources.listed(source)
    views = [dict(each) for each in source if isinstance(each, Mapping)]
    others = [each for each in source if not isinstance(each, Mapping)]
    return sources.listed([pd.DataFrame(views), *others] if views else others)


def _is_header(names: set[str]) -> bool:
    return len(names.intersection(_REQUIRED)) >= 3 or spf.is_header(names)


def _no_table(grids: list[Grid]) -> InputError:
    rows = [row for grid in grids[:1] for row in top_names(grid)[:10]]
    found = list(filter(None, max(rows, key=lambda row: sum(map(bool, row)), default=[])))
    has = f" It has {', '.join(repr(name[:20]) for name in found[:10])}." * bool(found)
    return InputError(
        f"{grids[0].name} holds no surveys. It needs the columns {', '.join(_REQUIRED)}, or the Survey of "
        f"Professional Forecasters' YEAR and QUARTER with TBILL4, TBILL6 or BILL10.{has}"
    )


def _tidy_rows(table: Records, dayfirst: bool | None) -> pd.DataFrame:
    _check_header(table)
    table = table.where(~table.is_missing("value"))
    if not len(table.lines):
        return pd.DataFrame()
    dated = [name for name in ("date", "available") if name in table.columns]
    rows = dict(zip(dated, table.dates(dated, dayfirst), strict=True))
    table.refuse(np.isnat(rows["date"]), "date", "Give the day on which the forecast was made.")
    if "available" in rows:
        table.refuse(rows["available"] < rows["date"], "available", "That is before the row's date.")

    rows |= {name: _months(table, name) for name in ("maturity", "first", "last")}
    table.refuse(rows["maturity"] < 1, "maturity", "Write 1 for the short rate.")
    table.refuse(
        rows["first"] > rows["last"], "first", "That is after 'last': the horizons are in the wrong order."
    )
    rows["value"] = table.numbers("value")
    table.refuse(np.abs(rows["value"]) >= 100, "value", "Give percent a year, not basis points: 3 for 3%.")
    if "sd" in table.columns:
        rows["sd"] = table.numbers("sd")
        table.refuse(rows["sd"] <= 0, "sd", "Give a positive number of percentage points, or leave it blank.")
    return pd.DataFrame(rows)


def _check_header(table: Records) -> None:
    if absent := [name for name in _REQUIRED if name not in table.columns]:
        raise InputError(
            f"The surveys in {table.name} lack the column{'s' * (len(absent) > 1)} "
            f"{', '.join(map(repr, absent))}. Each row needs {', '.join(_REQUIRED)}."
        )
    for name in table.columns:
        header = table.headers[name]
        for meant, pattern in _NEAR_NAMES.items():
            if meant not in table.columns and re.fullmatch(pattern, name):
                raise InputError(f"{table.name} has a column {header!r}. Name it {meant!r}, or remove it.")
        is_rate = name in ("value", "sd")
        other_units = r"\bbps?\b|basis|decimal" if is_rate else r"\b(years?|yrs?|y|quarters?|weeks|days)\b"
        if (is_rate or name in spf.KEYS[1:]) and re.search(other_units, header.lower()):
            raise InputError(
                f"{table.name} has a column {header!r}. Give it in {'percent' if is_rate else 'months'}."
            )


def _months(table: Records, column: str) -> np.ndarray:
    """Return whole numbers of months, from numbers or from labels such as 3m and 10y."""
    cells, places = np.unique(table.columns[column], return_inverse=True)
    distinct = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        with contextlib.suppress(InputError):
            distinct[index] = to_months(cell.replace(",", "."), allow_zero=True)
    months = distinct[places]
    table.refuse(
        ~np.isin(months, range(_LONGEST + 1)),
        column,
        f"Write a whole number of months, not negative and at most {_LONGEST}, or a label like 3m or 10y.",
    )
    return months.astype(int)
