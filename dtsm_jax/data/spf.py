"""The Philadelphia Fed's workbooks of the Survey of Professional Forecasters become survey rows."""

import numpy as np
import pandas as pd

from dtsm_jax.data.tables.records import Records
from dtsm_jax.support.errors import InputError

HORIZONS = {"tbill4": (6, 8), "tbill6": (12, 14), "bill10": (0, 119)}
"""The months ahead over which each column averages the three-month bill rate."""
KEYS = ["date", "maturity", "first", "last"]
_BILL_DAYS = 91


def is_header(names: set[str]) -> bool:
    """Return whether column names, in lower case, are those of a sheet with forecasts of the bill rate."""
    return {"year", "quarter"} <= names and not names.isdisjoint(HORIZONS)


def to_rows(table: Records) -> pd.DataFrame:
    """Return a sheet's forecasts, continuously compounded and dated in each quarter's first month."""
    if "id" in table.columns:
        raise InputError(
            f"{table.name} holds each forecaster's answers. Use the means: mean_tbill_level.xlsx and "
            "mean_bill10_level.xlsx."
        )
    year, quarter = table.numbers("year"), table.numbers("quarter")
    table.refuse(~np.isin(year, range(1900, 2200)), "year", "Write it with four digits.")
    table.refuse(~np.isin(quarter, range(1, 5)), "quarter", "Write 1, 2, 3 or 4.")
    month = (12 * (year - 1970) + 3 * (quarter - 1)).astype(int).astype("datetime64[M]")
    table.refuse(pd.Index(month).duplicated(), "quarter", "That survey is given twice. Keep one row.")
    date, available = ((month + ahead).astype("datetime64[D]") - 1 for ahead in (1, 2))
    parts = []
    for column, (first, last) in HORIZONS.items():
        if column in table.columns:
            discount = table.numbers(column)
            table.refuse(np.abs(discount) > 100, column, "Give rates in percent a year.")
            value = -np.log1p(-discount / 100 * _BILL_DAYS / 360) * 365 / _BILL_DAYS * 100
            rows = {"date": date, "maturity": 3, "first": first, "last": last, "value": value}
            parts.append(pd.DataFrame(rows | {"available": available}).dropna())
    return pd.concat(parts)


def merged(sheets: list[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """Join named sheets' rows. Where they overlap the later edition stands, since it holds corrections."""
    (_, rows), *older = sorted(sheets, key=lambda sheet: sheet[1]["date"].max(), reverse=True)
    for name, other in older:
        both = rows.merge(other, on=KEYS)
        if (n_unlike := (abs(both["value_x"] - both["value_y"]) > 1e-3).sum()) > len(both) / 5:
            raise InputError(
                f"{name} differs from another workbook in {n_unlike} of the {len(both)} forecasts that they "
                "share, as means and medians would. Pass one kind."
            )
        rows = pd.concat([rows, other]).drop_duplicates(KEYS)
    return rows
