"""Read dated series that are not yields, such as macro data or surprises."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dtsm_jax.data.tables import sources
from dtsm_jax.data.tables.layout import find_table, widened_by_name
from dtsm_jax.support.errors import InputError


def read_series(
    source: sources.Source | pd.Series,
    columns: str | Iterable[str] | None = None,
    *,
    dayfirst: bool | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Return the numeric columns of one table by date, in their own units. Times of day are dropped.

    Args:
        source: A path, a DataFrame or a Series, in any of the forms that `read_yields` takes. A long table
            has one column of values, and one of names headed like "release", "series" or "variable".
        columns: The names of the columns wanted. By default all that hold numbers.
        dayfirst: Whether 01/02/1990 is the first of February.
        sheet: The sheet of a workbook. By default the first.
    """
    (one, *others) = sources.listed(source.to_frame() if isinstance(source, pd.Series) else source)
    if others:
        raise InputError("Give one table of series.")
    table = find_table(next(sources.read_grids(one, sheet)), lambda text: False, dayfirst)
    table = widened_by_name(table)
    names = [str(name) for name in table.header[-1]]
    values, is_text, *_ = table.numbers(range(len(names)))
    numeric = [
        name
        for name, column, text in zip(names, values.T, is_text.T, strict=True)
        if name and np.isfinite(column).sum() > text.sum()
    ]
    wanted = (
        numeric
        if columns is None
        else [name.strip() for name in (columns.split(",") if isinstance(columns, str) else columns)]
    )
    if not wanted or not set(wanted) <= set(numeric):
        absent = ", ".join(repr(name) for name in wanted if name not in numeric)
        raise InputError(
            f"{table.name} has no column of numbers{f' named {absent}' * bool(absent)}. It has "
            f"{', '.join(map(repr, names[:20]))}."
        )
    for name in wanted:
        if names.count(name) > 1 or wanted.count(name) > 1:
            raise InputError(f"{table.name} has two columns named {name!r}. Rename one.")
        for row in np.flatnonzero(is_text[:, names.index(name)]):
            cell = table.cells([names.index(name)])[row].as_py()
            raise InputError(
                f"In {table.name}, {name!r} has the text {cell[:40]!r} for {table.dates[row]}. Write a "
                "number or NA."
            )
    dates = pd.DatetimeIndex(table.dates.astype("datetime64[us]"), name="date")
    return pd.DataFrame(values[:, [names.index(name) for name in wanted]], dates, wanted).sort_index(
        kind="stable"
    )
