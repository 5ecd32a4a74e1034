"""The predictive distribution of future rates: parameter uncertainty and future shocks together."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.analysis import moments
from dtsm_jax.analysis.decomposition import fitted_by_date
from dtsm_jax.analysis.draws import Draws

_FEWEST_PATHS = 4000


def enough_paths(count: int) -> np.ndarray:
    """Return an index of the draws, repeated if they are too few to trace out the shocks."""
    return np.tile(np.arange(count), -(-_FEWEST_PATHS // count))


def future_rates(
    draws: Draws, horizons: Sequence[float], starts: np.ndarray, ends: np.ndarray, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each horizon in turn, the expected rates, and one path's rates for each draw.

    The rates run from `starts` to `ends` months after the horizon. Those may vary by horizon.
    """
    rng, loadings = np.random.default_rng(seed), fitted_by_date(draws, starts, ends, len(horizons))
    step, state = moments.ahead(draws.model, 1), draws.factors[:, -1]
    expected = state
    for n_steps, rates in zip(np.diff(draws.steps(horizons), prepend=0), loadings, strict=True):
        for _ in range(n_steps):
            shocks = moments.times(draws.model.sigma, rng.standard_normal(step.intercept.shape))
            expected, state = step.mean(expected), step.mean(state) + shocks
        mean, drawn = (
            np.asarray(rates.intercept) + moments.times(rates.slope, each) for each in (expected, state)
        )
        yield mean.mean(axis=0), drawn


def future_dates(last: pd.Timestamp, horizons: Sequence[float]) -> pd.DatetimeIndex:
    """Return the date of each horizon. From a month's end, they are months' ends."""
    dates = [last + pd.DateOffset(months=int(months), days=round(months % 1 * 30)) for months in horizons]
    is_end = last.is_month_end and all(months % 1 == 0 for months in horizons)
    return pd.DatetimeIndex(
        [date + pd.offsets.MonthEnd(0) if is_end else date for date in dates], name="date"
    )
