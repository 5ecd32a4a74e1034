"""Check users' macro series, and place them on a model's dates."""

import warnings

import numpy as np
import pandas as pd

from dtsm_jax.analysis.macro import spanned
from dtsm_jax.core.macro import macro_by_period
from dtsm_jax.core.priors import FACTOR_NAMES
from dtsm_jax.core.spec import RealTime
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, Doubt, YieldPanel, format_date, format_span, period_ends
from dtsm_jax.support.checks import finite_array, whole_number
from dtsm_jax.support.errors import InputError

NOTE = "Macro: "

_MOST_SERIES = 4
_SPANNED = 0.999
_MOSTLY_SPANNED = 0.95
_MOST_LATE_MONTHS = 6


class Macro:
    """The macro series that a model uses.

    Attributes:
        given: All rows, by the period that they are for.
        lag: The months from a period until its value enters the state.
        known: The same rows, by the date on which they enter.
        panel: The yields on the dates that have every series, with notes on any that do not.
        means: What is taken off each series.
    """

    def __init__(self, source: object, lag: object, means: object, panel: YieldPanel) -> None:
        frequency, self._has_own_lag = panel.frequency, lag is not None
        self.given, self._frequency = (
            macro_by_period(source, frequency, (*FACTOR_NAMES, "constant")),
            frequency,
        )
        if self.given.shape[1] > _MOST_SERIES:
            raise InputError(
                f"JSZ takes up to {_MOST_SERIES} macro series, not {self.given.shape[1]}: "
                f"{', '.join(self.given)}. Choose some columns (--macro-columns)."
            )
        step = MONTHS_PER_PERIOD[frequency]
        self.lag = -(-whole_number("macro_lag", 0 if lag is None else lag, 0, 24) // step) * step
        self.known = self.given.set_axis(self.given.index + pd.offsets.MonthEnd(self.lag))
        self.panel = self._covered(panel)
        if means is None:
            means = self.known.loc[self.panel.dates].mean()
        self.means = finite_array("macro_means", means, (len(self.names),), {"macro": self.names})

    @property
    def names(self) -> tuple[str, ...]:
        """The series' names."""
        return tuple(self.given.columns)

    def _covered(self, panel: YieldPanel) -> YieldPanel:
        """Return the panel without dates at either end that lack a series. A gap inside is an error."""
        is_missing = ~np.isfinite(self.known.reindex(panel.dates))
        if not len(rows := np.flatnonzero(~is_missing.any(axis=1))):
            raise InputError(
                f"No date from {format_span(panel.dates, self._frequency)} has all the macro series, which "
                f"run from {format_span(self.given.index, self._frequency)}."
            )
        before, inside, after = (
            is_missing.iloc[part] for part in np.split(np.arange(len(panel)), [rows[0], rows[-1] + 1])
        )
        for row, column in np.argwhere(inside.to_numpy()):
            period = format_date(inside.index[row] - pd.offsets.MonthEnd(self.lag), self._frequency)
            raise InputError(
                f"The macro series {self.names[column]!r} has a gap at {period}. "
                "Fill it, or choose a start and end that avoid it. AFNS takes gaps."
            )
        notes = []
        if self.lag:
            notes.append(f"{NOTE}each value enters {self.lag} month{'s' * (self.lag > 1)} after its period.")
        if len(before):
            notes.append(f"{NOTE}left out {self._lacking(before)}.")
        if len(after):
            months = self.lag + len(after) * MONTHS_PER_PERIOD[self._frequency]
            remedy = f" To reach the last yields, pass macro_lag={months} (--macro-lag)." * (
                months <= _MOST_LATE_MONTHS
            )
            notes.append(
                Doubt(f"{NOTE}left out {self._lacking(after)}, so the results end before that.{remedy}")
            )
        return panel.with_frame(panel.to_frame().loc[inside.index], notes)

    def on(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Return the demeaned series on some dates, or NaN. A day has those of the last period to end."""
        ends = period_ends(dates, self._frequency)
        ended = ends.where(ends == dates, ends - pd.offsets.MonthEnd(MONTHS_PER_PERIOD[self._frequency]))
        return self.known.reindex(ended).to_numpy() - self.means

    def dated(self, states: np.ndarray, dates: pd.DatetimeIndex) -> pd.DataFrame:
        """Undo `on`: return the series as a user would give them."""
        return pd.DataFrame(states + self.means, dates - pd.offsets.MonthEnd(self.lag), list(self.names))

    def continued(self, source: object) -> pd.DataFrame:
        """Return the values that the model has used, and then newer ones."""
        newer = macro_by_period(source, self._frequency, ())
        if absent := [name for name in self.names if name not in newer]:
            raise InputError(f"The new macro data lack {', '.join(absent)}. They have {', '.join(newer)}.")
        used = self.given[self.known.index <= self.panel.dates[-1]]
        return used.combine_first(newer[list(self.names)]).combine_first(self.given)[list(self.names)]

    def in_real_time(self) -> RealTime:
        """Return a lag of one month unless the user chose one, and what to bear in mind."""
        vintages = (
            "Macro data are revised, and these are taken as final. Unless they are as first published, the "
            "results are better than they would have been at the time."
        )
        too_soon = " With macro_lag=0, each value is used before it was published." * (
            self._has_own_lag and not self.lag
        )
        return RealTime({} if self._has_own_lag else {"macro_lag": 1}, [vintages + too_soon])

    def doubts(self, factors: np.ndarray) -> list[str]:
        """Refuse series that cannot be states, and return a doubt about each that barely can."""
        frame, found = self.known.loc[self.panel.dates], list[str]()
        if len(frame) < (fewest := 4 * (factors.shape[1] + frame.shape[1]) + 8):
            raise InputError(
                f"With these macro series the model needs at least {fewest} dates, not {len(frame)}."
            )
        for name, values in frame.items():
            _require_stationary(str(name), values)
        for place, (name, share) in enumerate(
            zip(self.names, spanned(frame.to_numpy(), factors), strict=True)
        ):
            others = np.c_[factors, frame.iloc[:, :place]]
            if share > _SPANNED:
                raise InputError(
                    f"The yields span the macro series {name!r}: their factors explain {share:.2%} of it. It "
                    "adds nothing, so leave it out."
                )
            if spanned(frame[[name]].to_numpy(), others)[0] > _SPANNED:
                raise InputError(f"The macro series {name!r} is collinear with the others. Leave it out.")
            if share > _MOSTLY_SPANNED:
                words = (
                    f"the yields span {share:.1%} of {name!r}, so it adds little and its effects are ill "
                    "determined."
                )
                warnings.warn(f"{NOTE}{words}", stacklevel=3)
                found.append(Doubt(f"{NOTE}{words}"))
        return found

    def _lacking(self, is_missing: pd.DataFrame) -> str:
        names = ", ".join(is_missing.columns[is_missing.any()])
        return f"{format_span(is_missing.index, self._frequency)}, for lack of {names}"


def _require_stationary(name: str, values: pd.Series) -> None:
    """Refuse a constant, and a level whose changes are mostly of one sign, as a price index's are."""
    if np.ptp(values) <= 1e-12 * values.abs().max():
        raise InputError(f"The macro series {name!r} is constant at {values.iloc[0]:g}. Leave it out.")
    changes, trend = values.diff().dropna(), np.corrcoef(values, np.arange(len(values)))[0, 1]
    if abs(trend) > 0.85 and abs(changes.mean()) * np.sqrt(len(changes)) > 3.5 * changes.std():
        raise InputError(
            f"The macro series {name!r} trends, from {values.iloc[0]:g} to {values.iloc[-1]:g}, and the "
            "model needs one that reverts. Use its growth rate, such as 100 * series.pct_change(12)."
        )
