"""The predictive distribution of future rates: parameter uncertainty and future shocks together."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtsm_jax.analysis import moments
from dtsm_jax.analysis.decomposition import rates_by_date
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import Rates

_FEWEST_PATHS = 4000


def enough_paths(count: int) -> np.ndarray:
    """Return an index of the draws, repeated if they are too few to trace out the shocks."""
    return np.tile(np.arange(count), -(-_FEWEST_PATHS // count))


class Future(NamedTuple):
    """The factors at one horizon, by draw."""

    mean: np.ndarray
    covariance: np.ndarray | None
    """Given the draw. Only rates under a bound depend on it, so other models leave it out."""
    drawn: np.ndarray

    def of(self, rates: Rates, part: str, today: Draws) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictive mean of some rates, and one path's rates for each draw."""
        mean = rates.at(part, today.moved(self.mean[:, None]), self.covariance)
        return mean.mean(axis=(0, 1)), rates.at(part, today.moved(self.drawn[:, None]))[:, 0]


def expectations(
    today: Draws, steps: Sequence[int] | np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield the factors' mean after each number of steps in turn, and under a bound their covariance."""
    gaps = np.diff(steps, prepend=0).tolist()
    laws = {gap: moments.ahead(today.model, gap) for gap in set(gaps)}
    mean, covariance = (
        today.factors[:, -1],
        None if today.bounds is None else 0 * np.asarray(today.model.sigma),
    )
    for law in map(laws.__getitem__, gaps):
        mean = law.mean(mean)
        if covariance is not None:
            covariance = law.covariance + law.transition @ covariance @ law.transition.mT
        yield mean, covariance


def futures(today: Draws, steps: np.ndarray, seed: int) -> Iterator[Future]:
    """Yield the factors after each number of steps in turn, with one path for each draw."""
    rng, step, state = np.random.default_rng(seed), moments.ahead(today.model, 1), today.factors[:, -1]
    for n_steps, expected in zip(np.diff(steps, prepend=0), expectations(today, steps), strict=True):
        for _ in range(n_steps):
            state = step.mean(state) + moments.times(
                today.model.sigma, rng.standard_normal(step.intercept.shape)
            )
        yield Future(*expected, state)


def future_rates(
    today: Draws, horizons: Sequence[float], starts: np.ndarray, ends: np.ndarray, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each horizon in turn, the expected rates, and one path's rates for each draw.

    The rates run from `starts` to `ends` months after the horizon. Those may vary by horizon.
    """
    by_horizon = rates_by_date(today, starts, ends, len(horizons))
    for future, rates in zip(futures(today, today.steps(horizons), seed), by_horizon, strict=True):
        yield future.of(rates, "fitted", today)


def future_dates(last: pd.Timestamp, horizons: Sequence[float]) -> pd.DatetimeIndex:
    """Return the date of each horizon. From a month's end, they are months' ends."""
    dates = [last + pd.DateOffset(months=int(months), days=round(months % 1 * 30)) for months in horizons]
    is_end = last.is_month_end and all(months % 1 == 0 for months in horizons)
    return pd.DatetimeIndex(
        [date + pd.offsets.MonthEnd(0) if is_end else date for date in dates], name="date"
    )
