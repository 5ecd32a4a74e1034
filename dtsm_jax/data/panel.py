"""The clean table of yields that every model takes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import Maturity, describe, label, tidy, to_months_list
from dtsm_jax.support.checks import one_of
from dtsm_jax.support.errors import InputError

MONTHS_PER_PERIOD = {"monthly": 1, "quarterly": 3}
PERIOD_CODES = {"monthly": "M", "quarterly": "Q"}
FREQUENCIES = ("daily", *MONTHS_PER_PERIOD)


class Doubt(str):
    """A note on an assumption that could move a yield by over 5 basis points. It goes wherever notes go."""


def marked(notes: Iterable[str], doubts: Iterable[str]) -> tuple[str, ...]:
    """Return the notes with these doubts marked among them, or added."""
    notes, doubts = tuple(notes), tuple(doubts)
    absent = [doubt for doubt in doubts if doubt not in notes]
    return tuple(Doubt(note) if note in doubts else note for note in (*notes, *absent))


class YieldPanel:
    """Zero-coupon yields by date and maturity: continuously compounded, in percent per year.

    Make one with `read_yields`, which checks and converts the data. The constructor trusts its frame.

    Attributes:
        frequency: "monthly" or "quarterly", with rows dated at the period's last calendar day, or "daily".
        source: Where the data came from.
        notes: One sentence for each thing that was inferred, converted or left out.
        is_unfinished: Whether the data stop before the end of the last period.
    """

    _column_name = "maturity"

    def __init__(
        self,
        frame: pd.DataFrame,
        frequency: str = "monthly",
        source: str = "",
        notes: Iterable[str] = (),
        *,
        is_unfinished: bool = False,
        doubts: Iterable[str] = (),
    ) -> None:
        self.frequency = one_of("frequency", frequency, FREQUENCIES)
        dates = pd.DatetimeIndex(frame.index).as_unit("us")
        self._frame = pd.DataFrame(
            np.array(frame, dtype=float),
            index=pd.DatetimeIndex(period_ends(dates, frequency), name="date", freq=None),
            columns=pd.Index([tidy(months) for months in frame.columns], name=self._column_name),
        )
        self.source = source
        self.notes = marked(notes, doubts)
        self.is_unfinished = is_unfinished

    @property
    def doubts(self) -> tuple[str, ...]:
        """The notes on assumptions that could move a yield by more than 5 basis points."""
        return tuple(str(note) for note in self.notes if isinstance(note, Doubt))

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The dates, oldest first."""
        return self._frame.index

    @property
    def maturities(self) -> list[float]:
        """The maturities in months, shortest first."""
        return [tidy(months) for months in self._frame.columns]

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the yields, with dates down and maturities in months across."""
        frame = self._frame.copy()
        frame.attrs["maturity_unit"] = "months"
        return frame

    def select(self, maturities: Maturity | Iterable[Maturity]) -> "YieldPanel":
        """Return the panel with only these maturities."""
        chosen = sorted(to_months_list(maturities))
        require_maturities(chosen, self.maturities)
        return self.with_frame(self._frame[chosen])

    def complete(self) -> "YieldPanel":
        """Return the panel without incomplete dates at either end. A gap inside is an error."""
        is_missing = ~np.isfinite(self.every_period())
        dates = is_missing.index
        if empty := [months for months in self.maturities if is_missing[months].all()]:
            raise InputError(
                f"There are no {describe(empty)} yields from {self._span(self.dates)}. "
                "Choose other maturities or dates."
            )
        complete = np.flatnonzero(~is_missing.any(axis=1))
        if not len(complete):
            raise InputError(f"No date has all of {describe(self.maturities)}. Choose fewer maturities.")

        first, last = complete[0], complete[-1] + 1
        for skipped in dates[first:last].difference(self.dates)[:1]:
            raise InputError(
                f"There is no row for {self._date(skipped)}. The model needs every period: add it, or choose "
                "a start and end that avoid the gap."
            )
        rows, columns = np.nonzero(is_missing.to_numpy()[first:last])
        if len(rows):
            others = f" and {len(rows) - 1} more up to {self._date(dates[first + rows[-1]])}" * (
                len(rows) > 1
            )
            raise InputError(
                f"The {label(self.maturities[columns[0]])} yield is missing for "
                f"{self._date(dates[first + rows[0]])}{others}. The model needs complete rows: "
                "choose maturities, or a start and end, that avoid the gap."
            )
        notes = [
            f"Left out {self._span(end.index)}, for lack of {describe(list(end.columns[end.any()]))} yields."
            for end in (is_missing.iloc[:first], is_missing.iloc[last:])
            if len(end)
        ]
        if last - first < 0.9 * len(dates):
            notes = [Doubt(note) for note in notes]
        return self.with_frame(self._frame.loc[dates[first:last]], notes)

    def noting(self, *notes: str) -> "YieldPanel":
        """Return the panel with more notes."""
        return self.with_frame(self._frame, notes)

    def gap_notes(self) -> list[str]:
        """Return where periods are skipped, and where a yield is missing between two that are there."""
        notes = []
        periods = self.periods()
        if len(periods) > len(self) and len(skipped := periods.difference(self.dates)):
            more = f" and {len(skipped) - 1} more periods up to {self._date(skipped[-1])}" * (
                len(skipped) > 1
            )
            notes.append(f"There is no row for {self._date(skipped[0])}{more}.")
        is_there = ~np.isnan(self._frame.to_numpy())
        is_inside = np.logical_or.accumulate(is_there) & np.logical_or.accumulate(is_there[::-1])[::-1]
        rows, columns = np.nonzero(is_inside & ~is_there)
        if len(rows):
            more = f", and {len(rows) - 1:,} more up to {self._date(self.dates[rows[-1]])}" * (len(rows) > 1)
            if len(lacking := np.unique(columns)) > 1:
                more += f", at {describe([self.maturities[column] for column in lacking])}"
            notes.append(
                f"The data lack the {label(self.maturities[columns[0]])} yield for "
                f"{self._date(self.dates[rows[0]])}{more}."
            )
        return notes

    def describe(self) -> str:
        """Return the dates and maturities in one line."""
        return f"{len(self)} {self.frequency} dates, {self._span(self.dates)}; {describe(self.maturities)}"

    def attributes(self) -> dict[str, object]:
        """Return the constructor's other arguments, in a form that JSON can hold."""
        return {
            "frequency": self.frequency,
            "source": self.source,
            "notes": self.notes,
            "is_unfinished": bool(self.is_unfinished),
            "doubts": self.doubts,
        }

    def every_period(self) -> pd.DataFrame:
        """Return the yields with an empty row for each skipped period."""
        return self._frame.reindex(self.periods())

    def periods(self) -> pd.DatetimeIndex:
        """Return the dates, with those of any skipped periods."""
        if self.frequency == "daily":
            return self.dates
        first, last = self.dates.to_numpy()[[0, -1]].astype("datetime64[M]")
        months = np.arange(
            first, last + np.timedelta64(1, "M"), np.timedelta64(MONTHS_PER_PERIOD[self.frequency], "M")
        )
        return period_ends(pd.DatetimeIndex(months.astype("datetime64[us]")), self.frequency)

    def with_frame(self, frame: pd.DataFrame, notes: Sequence[str] = ()) -> "YieldPanel":
        is_unfinished = self.is_unfinished and frame.index[-1] == self.dates[-1]
        return YieldPanel(
            frame, self.frequency, self.source, [*self.notes, *notes], is_unfinished=is_unfinished
        )

    def _date(self, date: pd.Timestamp) -> str:
        return format_date(date, self.frequency)

    def _span(self, dates: pd.DatetimeIndex) -> str:
        return format_span(dates, self.frequency)

    def __len__(self) -> int:
        return len(self._frame)

    def __repr__(self) -> str:
        return "\n".join([f"{type(self).__name__}: {self.describe()}", *(f"  {note}" for note in self.notes)])


def period_ends(dates: pd.DatetimeIndex, frequency: str) -> pd.DatetimeIndex:
    """Return the last calendar day of the period that holds each date."""
    if frequency not in MONTHS_PER_PERIOD:
        return dates.normalize()
    step, months = MONTHS_PER_PERIOD[frequency], dates.to_numpy().astype("datetime64[M]").astype(int)
    following = ((months // step + 1) * step).astype("datetime64[M]")
    return pd.DatetimeIndex((following - np.timedelta64(1, "D")).astype("datetime64[us]"), name=dates.name)


def format_date(date: pd.Timestamp, frequency: str) -> str:
    """Return 1990-01-31, 1990-01 or 1990Q1."""
    return str(date.to_period(PERIOD_CODES.get(frequency, "D")))


def format_span(dates: pd.DatetimeIndex, frequency: str) -> str:
    """Return the first and the last of some dates, or the only one."""
    return " to ".join(dict.fromkeys(format_date(date, frequency) for date in dates[[0, -1]]))


def require_maturities(wanted: Sequence[float], available: Sequence[float]) -> None:
    """Raise an error that names the wanted maturities that the data lack."""
    if absent := [months for months in wanted if months not in available]:
        hint = " A bare maturity is in months: write '10y' for ten years." * all(
            12 * months in available for months in absent
        )
        raise InputError(
            f"The data have no {describe(absent)} yield. Choose from {describe(available)}.{hint}"
        )
