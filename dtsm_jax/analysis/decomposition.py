"""Split rates into expectations and term premia (Bauer 2016, appendix B).

The risk-neutral rate is the one that would hold if risk prices were zero under the P dynamics. It keeps its
convexity term. The term premium is the fitted rate less the risk-neutral one.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.analysis.bands import BAND, band_by_date, band_table, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import PARTS, Rates, rates_of, split_rates
from dtsm_jax.data.maturities import Maturity, is_several, to_months_list
from dtsm_jax.data.periods import Span, Window, period_bounds, spacing_of
from dtsm_jax.support.errors import InputError


def yield_part(
    draws: Draws, part: str, maturity: Maturity | Iterable[Maturity], prob: float, has_convexity: bool = True
) -> pd.DataFrame:
    """Return one part of one or several yields by date, with its band."""
    rates = rates_of(draws, 0, to_months_list(maturity), has_convexity)
    return by_maturity(draws, rates.bands([part], draws, prob)[0], maturity)


def by_maturity(
    draws: Draws, bands: Iterable[np.ndarray], maturity: Maturity | Iterable[Maturity]
) -> pd.DataFrame:
    """Return each maturity's band by date, under one more level of columns if there is a list."""
    frames = [pd.DataFrame(each, draws.dates, BAND) for each in bands]
    if is_several(maturity):
        return pd.concat(frames, axis=1, keys=to_months_list(maturity), names=["maturity", None])
    return frames[0]


def all_parts(draws: Draws, start: float, end: float, prob: float) -> pd.DataFrame:
    """Return the three parts of one rate by date."""
    bands = rates_of(draws, start, [end]).bands(PARTS, draws, prob)[:, 0]
    frames = [pd.DataFrame(each, draws.dates, BAND) for each in bands]
    return pd.concat(frames, axis=1, keys=PARTS, names=["part", None])


def mean_rates(draws: Draws, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the posterior mean of some fitted rates by date. Their horizons may vary by date."""
    if draws.bounds is not None:
        return rates_of(draws, starts, ends).at("fitted", draws).mean(axis=0)
    horizons, group = np.unique(np.atleast_2d(starts), axis=0, return_inverse=True)
    rates = split_rates(draws, horizons.ravel(), (horizons + np.atleast_2d(ends - starts)[0]).ravel()).fitted
    intercept = rates.intercept.mean(axis=0).reshape(horizons.shape)
    slope = (rates.slope.mean(axis=0) if len(draws.factors) == 1 else rates.slope).reshape(
        len(draws.factors), *horizons.shape, -1
    )
    means = np.empty((len(draws.dates), horizons.shape[1]))
    for index in range(len(horizons)):
        rows = np.broadcast_to(group.ravel() == index, len(means))
        means[rows] = intercept[index] + np.tensordot(
            draws.factors[:, rows], slope[:, index], ((0, 2), (0, 2))
        ) / len(slope)
    return means


def rates_by_date(draws: Draws, starts: np.ndarray, ends: np.ndarray, n_dates: int) -> Iterator[Rates]:
    """Yield some rates on each date in turn. Their horizons may vary by date."""
    spans = np.stack([starts, ends], axis=-1)
    distinct, places = np.unique(spans.reshape(-1, 2), axis=0, return_inverse=True)
    rates = rates_of(draws, distinct[:, 0], distinct[:, 1])
    for columns in np.broadcast_to(places.reshape(starts.shape), (n_dates, starts.shape[-1])):
        yield rates.some(columns)


def change(draws: Draws, before: Span, after: Span, start: float, end: float, prob: float) -> pd.DataFrame:
    """Return each part's average over two windows, and the difference."""
    windows, rates = (
        [within(draws, "before", before), within(draws, "after", after)],
        rates_of(draws, start, [end]),
    )
    if draws.bounds is None:  # A linear rate's average is its value at the average factors.
        windows = [each.on_last_date().moved(each.factors.mean(axis=1, keepdims=True)) for each in windows]
    levels = np.array(
        [[rates.at(part, each).mean(axis=(1, 2)) for each in windows] for part in PARTS]
    ).transpose(2, 0, 1)
    index = pd.MultiIndex.from_product([PARTS, ["before", "after", "change"]], names=["part", "period"])
    return band_table(np.concatenate([levels, np.diff(levels)], axis=-1), ordered(index), prob)


def within(draws: Draws, name: str, when: Span) -> Draws:
    """Return the draws on the dates of a window.

    A day stands for its month or quarter, if the dates are those.
    """
    if isinstance(when, list | tuple) and len(when) != 2:
        raise InputError(f"{name} must be a date, or a window of two dates, not {when!r}.")
    first, last = when if isinstance(when, list | tuple) else (when, when)
    window, dates = (
        Window(period_bounds(name, first)[0], period_bounds(name, last)[1]),
        draws.dates.to_numpy(),
    )
    is_inside = window.holds(dates, spacing_of(dates, False, "the fit"))
    if not is_inside.any():
        raise InputError(
            f"There is no date in {when!r}. Choose from {draws.dates[0]:%Y-%m-%d} to "
            f"{draws.dates[-1]:%Y-%m-%d}."
        )
    return draws.on(is_inside)


def dated_band(draws: Draws, rate: Loadings, prob: float) -> pd.DataFrame:
    """Return the mean and the band of one rate by date, given its loadings by draw."""
    return pd.DataFrame(band_by_date(rate, draws.factors, prob), draws.dates, BAND)
