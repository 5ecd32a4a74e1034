"""Continue a panel with newer data, provided that they leave its past alone."""

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import describe, label
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, YieldPanel, format_date
from dtsm_jax.support.errors import InputError

_REVISION = 1e-5

_SURVEY_ROUNDING = 0.005


def appended(past: YieldPanel, newer: YieldPanel) -> YieldPanel:
    """Return the past with the complete, finished rows of `newer` that follow it."""
    if newer.frequency != past.frequency:
        raise InputError(f"The new data are {newer.frequency}. Read them with frequency={past.frequency!r}.")
    if absent := [months for months in past.maturities if months not in newer.maturities]:
        raise InputError(
            f"The new data lack the maturities {describe(absent)}. They need {describe(past.maturities)}."
        )
    old, new = past.to_frame(), newer.to_frame()[past.maturities]
    new = new.iloc[:-1] if newer.is_unfinished else new

    rows, columns = np.nonzero((new.reindex(old.index) - old).abs().to_numpy() > _REVISION)
    if len(rows):
        date, months = old.index[rows[0]], past.maturities[columns[0]]
        raise InputError(
            f"The new data revise {len(rows):,} past value(s). The {label(months)} yield for "
            f"{format_date(date, past.frequency)} was {old.at[date, months]:g} and is "
            f"{new.at[date, months]:g}. Start a new state from the revised data, or pass only the new dates "
            "(start= or --start)."
        )
    new = new.loc[new.index > old.index[-1]]
    if new.empty:
        return past
    following = old.index[-1] + pd.offsets.MonthEnd(MONTHS_PER_PERIOD[past.frequency])
    name = format_date(following, past.frequency)
    if new.index[0] != following:
        raise InputError(
            f"The state needs {name} next, but the new data skip it. Start them at {name} or earlier."
        )
    joined = YieldPanel(pd.concat([old, new]), past.frequency, past.source).complete()
    notes = [note for note in past.notes if _is_lasting(note)]
    if newer.source not in (past.source, "", "a DataFrame") and not any(
        note.endswith(f" {newer.source}.") for note in notes
    ):
        notes.append(f"From {name} the data come from {newer.source}.")
    return YieldPanel(joined.to_frame(), past.frequency, past.source, notes)


def _is_lasting(note: str) -> bool:
    return not note.startswith(("The last ", "Downloaded "))


def appended_surveys(old: pd.DataFrame, new: pd.DataFrame, last_date: pd.Timestamp) -> pd.DataFrame:
    """Return the rows that were known by a date, and then the others, as available no sooner than that."""

    def by_key(rows: pd.DataFrame) -> pd.DataFrame:
        available = rows["available"].fillna(rows["date"]) if "available" in rows else rows["date"]
        return rows.assign(available=available).set_index(["date", "maturity", "first", "last"])

    old, new = by_key(old), by_key(new)
    known = old[old["available"] <= last_date]
    changes = (new["value"].reindex(known.index) - known["value"]).abs()
    for date, *_ in changes.index[changes > _SURVEY_ROUNDING]:
        raise InputError(
            f"The surveys revise a row for {date:%Y-%m-%d} that the state has already seen. Pass only the "
            "new rows, or start a new state."
        )
    later = pd.concat([new, old[~old.index.isin(new.index)]]).drop(known.index)
    later["available"] = later["available"].clip(lower=last_date + pd.Timedelta(days=1))
    return pd.concat([known, later]).sort_index().reset_index()
