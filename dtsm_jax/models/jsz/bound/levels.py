"""The bound on each date, from a number, a series or the yields themselves."""

import numbers

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import YieldPanel, format_date
from dtsm_jax.data.series import read_series
from dtsm_jax.models.jsz.bound.validity import Limit
from dtsm_jax.support.errors import InputError

REMEDY = 'Lower it, or use lower_bound="auto" (--lower-bound auto).'

_AUTO_MARGIN = 0.05
_LEAST_SLACK = 0.05
_SLACK_IN_ERRORS = 3
_USUAL_ERROR = 0.07
_LONGEST_SHORT_END = 6
_NEAR_ZERO = 0.5
_MONTHS_NEAR_ZERO = 24


class Bound:
    """A lower bound as the user gave it: a number, a Series of steps, or "auto"."""

    def __init__(
        self, given: object, panel: YieldPanel, weights: np.ndarray, most_error: float | None
    ) -> None:
        self.given, frame = _checked(given), panel.to_frame()
        self._lowest, centred = frame.min(axis=1), (frame - frame.mean()).to_numpy()
        residuals = centred - centred @ weights.T @ np.linalg.lstsq(centred @ weights.T, centred)[0]
        # Measurement errors may take a yield a little way below the bound.
        error_sd = np.sqrt(np.sum(residuals**2) / len(frame) / (weights.shape[1] - len(weights)))
        self._slack = max(_LEAST_SLACK, _SLACK_IN_ERRORS * error_sd)
        self._shortest = panel.maturities[0]
        self.levels = self.under(frame, panel.frequency)
        self.limit = Limit(np.float64(most_error or np.inf), self.levels[0])

    @property
    def is_auto(self) -> bool:
        """Whether the yields set it."""
        return isinstance(self.given, str)

    def on(self, dates: pd.DatetimeIndex, lowest: pd.Series | None = None) -> np.ndarray:
        """Return the bound on some dates. "auto" also heeds other `lowest` yields than the model's own."""
        if isinstance(self.given, float):
            return np.full(len(dates), self.given)
        if isinstance(steps := self.given, str):
            return self._automatic(
                dates, np.full(len(dates), np.inf) if lowest is None else lowest.to_numpy()
            )
        places = steps.index.searchsorted(dates, side="right") - 1
        if places.min() < 0:
            raise InputError(
                f"lower_bound starts on {steps.index[0]:%Y-%m-%d}, after the yields, which start on "
                f"{dates[0]:%Y-%m-%d}. Give it a value by then. Each value holds until the next."
            )
        return steps.to_numpy()[places]

    def _automatic(self, dates: pd.DatetimeIndex, lowest: np.ndarray) -> np.ndarray:
        """The model's own levels stand, except where a yield is not above them. Later lows are lasting."""
        own = (self._lowest.cummin() - _AUTO_MARGIN).clip(upper=0)
        levels, needed = (
            own.to_numpy()[own.index.searchsorted(dates).clip(max=len(own) - 1)],
            lowest - _AUTO_MARGIN,
        )
        is_later = dates > own.index[-1]
        needed = np.where(is_later, np.minimum.accumulate(np.where(is_later, needed, np.inf)), needed)
        return np.where(is_later | (lowest <= levels + _AUTO_MARGIN / 5), np.minimum(levels, needed), levels)

    def under(self, yields: pd.DataFrame, frequency: str) -> np.ndarray:
        """Return the bound on the dates of some yields, provided that they do not lie clearly below it."""
        levels = self.on(yields.index, yields.min(axis=1))
        depths = levels[:, None] - yields.to_numpy()
        if depths.max() > self._slack:
            row, column = np.unravel_index(depths.argmax(), depths.shape)
            raise InputError(
                f"The {label(yields.columns[column])} yield was {yields.iloc[row, column]:.2f}% in "
                f"{format_date(yields.index[row], frequency)}, clearly below the lower bound of "
                f"{levels[row]:g}. {REMEDY}"
            )
        return levels

    def continued(self, given: object) -> float | str | pd.Series:
        """Return the bound as it was on the model's dates, and another one after them."""
        newer, dates = _checked(given), self._lowest.index
        if isinstance(newer, str) and not self.is_auto:
            raise InputError(
                'This state has a stated lower_bound, and cannot change to "auto". Give a number.'
            )
        if isinstance(newer, str) or (
            isinstance(self.given, float) and isinstance(newer, float) and newer == self.given
        ):
            return newer
        following = dates[-1] + pd.Timedelta(days=1)
        steps = newer if isinstance(newer, pd.Series) else pd.Series(newer, [following])
        steps = steps.groupby(steps.index.where(steps.index > following, following)).last()
        return pd.concat([pd.Series(self.levels, dates), steps]).rename("lower_bound")

    def describe(self) -> str:
        """Return the bound in a few words."""
        low, high = self.levels.min(), self.levels.max()
        extent = f"of {low:z.3g}" if low == high else f"from {high:z.3g} to {low:z.3g}"
        limit = f" with formula errors up to {self.limit.most:g}" * bool(np.isfinite(self.limit.most))
        return f"{'an automatic' if self.is_auto else 'a'} lower bound {extent}{limit}"

    def remarks(self) -> list[str]:
        """Return what a reader of the shadow rate must know."""
        short = (
            f"The shortest maturity is {label(self._shortest)}, so the shadow rate and lift-off are "
            "extrapolations. Add yields of three and six months."
        )
        auto = "The bound was set from the yields themselves, which flatters the evidence."
        return [auto] * self.is_auto + [short] * (self._shortest > _LONGEST_SHORT_END)

    def alarms(self, formula_error: float) -> list[str]:
        """Return a warning if the posterior lies where the formula is poor, or presses on its limit."""
        if formula_error > self.limit.most:
            return [
                f"The posterior presses on max_formula_error={self.limit.most:g}, so the results depend on "
                "it."
            ]
        words = (
            f"The posterior has shocks so large that the forward formula may misprice long yields by "
            f"{formula_error:.1f} percentage points, and forecast bands may be too wide. To rule such shocks "
            f"out, pass max_formula_error={_USUAL_ERROR} (--max-formula-error), or use a longer sample."
        )
        return [words] if formula_error > 2 * _USUAL_ERROR else []

    def alternatives(self) -> list[float | str]:
        """Return bounds to compare: this one, unless it is a series, and two lower ones."""
        lowest = float(self.levels.min())
        own = lowest if isinstance(self.given, pd.Series) else self.given
        return [own, round(lowest - 0.1, 2), round(lowest - 0.25, 2)]


def near_zero(panel: YieldPanel, months_per_period: float) -> list[str]:
    """Return a remark for a Gaussian model, if its shortest yield was near zero for years."""
    months = months_per_period * (panel.to_frame().iloc[:, 0] < _NEAR_ZERO).sum()
    words = (
        f"The {label(panel.maturities[0])} yield was under {_NEAR_ZERO}% for {months / 12:.0f} years of this "
        "sample. A Gaussian model ignores the lower bound on rates, so it misplaces the premium there and "
        'forecasts rates that cannot happen. Add lower_bound="auto" (--lower-bound auto).'
    )
    return [words] if months >= _MONTHS_NEAR_ZERO else []


def _checked(given: object) -> float | str | pd.Series:
    if isinstance(given, pd.Series | pd.DataFrame):
        table = read_series(given).dropna()
        if table.shape[1] == 1 and table.index.is_unique and np.isfinite(table).all(axis=None):
            return table.iloc[:, 0].rename("lower_bound")
        raise InputError("lower_bound must be one series, with one finite value for each of its dates.")
    if isinstance(given, str) and given == "auto":
        return given
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and np.isfinite(float(given)):
        return float(given) + 0.0
    raise InputError(f'lower_bound must be a number in percent, a Series by date, or "auto", not {given!r}.')
