"""Dates: how often a table has them, which of them are wanted, and how they become months or quarters."""

import datetime
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dtsm_jax.data.panel import PERIOD_CODES, Doubt, format_date, period_ends
from dtsm_jax.support.errors import InputError

SPACINGS = {"daily": 4, "weekly": 20, "monthly": 45, "quarterly": 135}
"""The most days between typical rows."""
AGGREGATES = ("last", "mean")

_FRESH = np.timedelta64(7, "D")

Date: TypeAlias = str | int | datetime.date | np.datetime64 | pd.Period
"""A year, quarter, month or day, such as 1990, "1990Q1" or "1990-01-31"."""

Span: TypeAlias = Date | Sequence[Date | None]
"""One period, or the first and last of several."""


class Window(NamedTuple):
    """The first and last days wanted."""

    start: np.datetime64
    end: np.datetime64

    def holds(self, dates: np.ndarray, spacing: str) -> np.ndarray:
        """Return which dates are wanted. A monthly or quarterly row is if any of its period is."""
        if spacing not in PERIOD_CODES:
            return (dates >= self.start) & (dates <= self.end)
        index = _period_numbers(np.r_[self.start, self.end, dates.astype("datetime64[D]")], spacing)
        return (index[2:] >= index[0]) & (index[2:] <= index[1])


def window(start: Date | None, end: Date | None) -> Window:
    """Return the days from the start of `start` to the end of `end`, such as "1990" and "2007-12"."""
    first = np.datetime64("0001-01-01") if start is None else period_bounds("start", start)[0]
    last = np.datetime64("9999-12-31") if end is None else period_bounds("end", end)[1]
    if first > last:
        raise InputError(f"start ({start}) is after end ({end}). Swap them.")
    return Window(first, last)


def period_bounds(name: str, value: object) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last days of a year, quarter, month or day."""
    text = str(value).strip().upper()
    try:
        if not text[:4].isdigit():
            raise ValueError(text)
        is_month = len(text) == 6 and text.isdigit()
        period = pd.Period(f"{text[:4]}-{text[4:]}" if is_month else text.replace("M", "-")[:10])
        return tuple(np.datetime64(str(period.asfreq("D", side))) for side in "se")  # type: ignore[return-value]
    except (ValueError, OverflowError):
        raise InputError(
            f"{name} must be a date such as 1990, 1990Q1, 1990-01 or 1990-01-31, not {value!r}."
        ) from None


def spacing_of(dates: np.ndarray, has_days: bool, name: str) -> str:
    """Return how often a table has rows: "daily", "weekly", "monthly" or "quarterly"."""
    gaps = np.diff(np.sort(dates.astype("datetime64[D]").view(np.int64)))
    if not gaps.any():
        return "daily" if has_days else "monthly"
    gaps = np.sort(gaps[gaps > 0])
    typical = gaps[(len(gaps) - 1) // 4]
    for spacing, longest in SPACINGS.items():
        if typical <= longest:
            return spacing
    raise InputError(
        f"The dates in {name} are {typical:.0f} days apart. Use daily, weekly, monthly or quarterly data."
    )


def to_periods(
    frame: pd.DataFrame, spacing: str, frequency: str, aggregate: str
) -> tuple[pd.DataFrame, list[str]]:
    """Return sorted rows as one for each period, with notes."""
    if frequency not in PERIOD_CODES or spacing == frequency:
        return frame.set_axis(period_ends(frame.index, frequency)), []
    period, dates, values = frequency.removesuffix("ly"), frame.index.to_numpy(), frame.to_numpy()
    months = np.arange(
        dates[0].astype("datetime64[M]"), dates[-1].astype("datetime64[M]") + np.timedelta64(1, "M")
    )
    counts = np.diff(np.searchsorted(dates, months.astype(dates.dtype)), append=len(dates))
    numbers = np.repeat(_period_numbers(months, frequency), counts)  # Quicker than each date's own month.
    last = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
    ends = period_ends(frame.index[last], frequency)
    if aggregate == "mean":
        return frame.groupby(numbers).mean().set_axis(ends), [
            f"Averaged the {spacing} rows over each {period}."
        ]

    notes, taken = [f"Took the last of the {spacing} rows in each {period}."], values[last]
    n_earlier = 0
    for column in np.flatnonzero(np.isnan(taken).any(axis=0)):
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        latest = rows[np.maximum(np.searchsorted(rows, last, side="right") - 1, 0)] if len(rows) else last
        is_fresh = (
            (latest < last) & (dates[last] - dates[latest] <= _FRESH) & (numbers[latest] == numbers[last])
        )
        taken[is_fresh, column] = values[latest[is_fresh], column]
        n_earlier += is_fresh.sum()
    if n_earlier:
        notes.append(
            Doubt(f"Took {n_earlier} missing values from up to a week earlier in the same {period}.")
        )
    if len(early := np.flatnonzero(ends.to_numpy()[:-1] - dates[last[:-1]] > _FRESH)):
        more = f" and {len(early) - 1} more" * (len(early) > 1)
        notes.append(
            Doubt(
                f"The rows stop over a week before the end of {format_date(ends[early[0]], frequency)}{more}."
            )
        )
    return pd.DataFrame(taken, ends, frame.columns), notes


def is_unfinished(last: pd.Timestamp, spacing: str, frequency: str) -> bool:
    """Return whether more rows could follow `last` in its period. Holidays are not known, weekends are."""
    day = last.to_datetime64().astype("datetime64[D]")
    following = (
        np.busday_offset(day, 1, roll="backward") if spacing == "daily" else day + np.timedelta64(7, "D")
    )
    this, next_one = _period_numbers(np.array([day, following]), frequency)
    return frequency in PERIOD_CODES and bool(this == next_one)


def _period_numbers(dates: np.ndarray, frequency: str) -> np.ndarray:
    return dates.astype("datetime64[M]").astype(int) // (3 if frequency == "quarterly" else 1)
