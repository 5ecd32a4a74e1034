"""Daily strips of three-month interest-rate futures."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.data.panel import YieldPanel, format_span
from dtsm_jax.support.checks import one_of, whole_number
from dtsm_jax.support.errors import InputError

KINDS = ("eurodollar", "sofr", "forward")

LAST_CONTRACT = 60
LONGEST_GAP = pd.Timedelta(days=7)
"""Rows that are further apart than this are no daily change."""
TRADING_DAYS_PER_MONTH = 21

_LABEL = re.compile(r"(ed|er|ff|sfr|sofr|sr3|sra|contract|c|q)?(?:cm|[ _c-])?0?([1-9]\d?)(?: comdty)?")


class FuturesPanel(YieldPanel):
    """Futures rates by date and contract, in percent per year. Make one with `read_futures`.

    Attributes:
        kind: With "eurodollar", contract 1 is for the quarter that starts at the next expiry. With "sofr", it
            is for the quarter that is running. "forward" marks rates at constant horizons, which never roll.
    """

    _column_name = "contract"

    def __init__(
        self, frame: pd.DataFrame, kind: str = "eurodollar", source: str = "", notes: Iterable[str] = ()
    ) -> None:
        super().__init__(frame, "daily", source, notes)
        self.kind = one_of("kind", kind, KINDS)

    @property
    def contracts(self) -> list[int]:
        """The contracts' places in the strip, nearest first."""
        return [int(contract) for contract in self.maturities]

    def to_frame(self) -> pd.DataFrame:
        """Return a copy of the rates, with dates down and contracts across."""
        frame = super().to_frame()
        frame.attrs = {"kind": self.kind}
        return frame

    def select(self, contracts: float | str | Iterable[float | str]) -> "FuturesPanel":
        """Return the panel with only these contracts."""
        chosen = contract_numbers(contracts)
        if not chosen or not set(chosen) <= set(self.contracts):
            raise InputError(f"Choose contracts from {self.contracts}, not {chosen}.")
        return self.with_frame(self.to_frame()[chosen])

    def describe(self) -> str:
        """Return the dates and contracts in one line."""
        strip = f"{len(self.contracts)} {self.kind} contracts, {self.contracts[0]} to {self.contracts[-1]}"
        return f"{len(self)} trading days, {format_span(self.dates, self.frequency)}; {strip}"

    def periods(self) -> pd.DatetimeIndex:
        """Return the dates, with the weekdays of any gap of over a week. A shorter gap may be a holiday."""
        dates = self.dates
        for row in np.flatnonzero(np.diff(self.dates) > LONGEST_GAP):
            dates = dates.union(pd.bdate_range(self.dates[row], self.dates[row + 1], unit="us"))
        return pd.DatetimeIndex(dates, name="date", freq=None)

    def elapsed(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the share of the calendar days between two rolls that has passed on each date.

        Quarterly contracts roll on the third Wednesday of March, June, September and December. Eurodollar
        contracts roll one day earlier.
        """
        wednesdays = third_wednesdays(dates)
        rolls = wednesdays[wednesdays.month % 3 == 0] - pd.Timedelta(days=int(self.kind == "eurodollar"))
        following = np.searchsorted(rolls, dates, side="right")
        return np.asarray((dates - rolls[following - 1]) / (rolls[following] - rolls[following - 1]))

    def attributes(self) -> dict[str, object]:
        return {"kind": self.kind, "source": self.source, "notes": self.notes}

    def with_frame(self, frame: pd.DataFrame, notes: Sequence[str] = ()) -> "FuturesPanel":
        return FuturesPanel(frame, self.kind, self.source, [*self.notes, *notes])


def third_wednesdays(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the third Wednesday of every month, from the year before the dates to the year after."""
    return pd.date_range(f"{dates[0].year - 1}-01-01", f"{dates[-1].year + 1}-12-31", freq="WOM-3WED")


def match_label(text: str) -> re.Match | None:
    """Return the product's prefix and the place in the strip, if the text names a contract."""
    return _LABEL.fullmatch(" ".join(text.lower().split()))


def contract_number(contract: object) -> int:
    """Return a contract's place in the strip, given that or a label."""
    match = match_label(contract) if isinstance(contract, str) else None
    return whole_number("A contract", int(match[2]) if match else contract, 1)


def contract_numbers(contracts: object) -> list[int]:
    """Return the sorted places of one contract or several."""
    listed = contracts if isinstance(contracts, Iterable) and not isinstance(contracts, str) else [contracts]
    return sorted(set(map(contract_number, listed)))
