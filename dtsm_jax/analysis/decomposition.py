"""Split rates into expectations and term premia (Bauer 2016, appendix B).

The risk-neutral rate is the one that would hold if risk prices were zero under the P dynamics. It keeps its
convexity term. The term premium is the fitted rate less the risk-neutral one.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsm_jax.affine.bonds import AffineModel, Loadings, bond_loadings
from dtsm_jax.analysis.bands import BAND, band_by_date, band_table, evaluate, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.data.maturities import Maturity, is_several, to_months_list
from dtsm_jax.data.periods import Span, Window, period_bounds, spacing_of
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64, to_numpy

PARTS = ("fitted", "risk_neutral", "term_premium")

_BATCH = 512
_HORIZON_STEP = 120
"""Recursions run to a multiple of this many periods, so that most maturities share one compilation."""


class Split(NamedTuple):
    """The loadings of some rates and of their two parts, by draw and then by rate."""

    fitted: Loadings
    risk_neutral: Loadings
    term_premium: Loadings


@in_float64
def split_rates(draws: Draws, starts: ArrayLike, ends: ArrayLike, has_convexity: bool = True) -> Split:
    """Return the forward rates from each start to its end, in months ahead. A start of zero gives a yield.

    Without convexity, the risk-neutral rate is the mean expected short rate, and the premium holds the rest.
    """
    near, far = np.broadcast_arrays(draws.periods(starts), draws.periods(ends))
    if (far <= near).any():
        raise InputError("A rate must cover at least one period of the model. Choose a longer maturity.")
    convexity = draws.has_convexity * np.array([1.0, has_convexity])
    horizon = -(-int(far.max()) // _HORIZON_STEP) * _HORIZON_STEP

    def between(bonds: Loadings) -> Loadings:
        intercept, slope = bonds.intercept, bonds.slope
        length = far - near
        return Loadings(
            (intercept[:, far] - intercept[:, near]) / length,
            (slope[:, far] - slope[:, near]) / length[:, None],
        )

    def one_batch(models: AffineModel) -> list[Loadings]:
        return [
            between(bonds) for bonds in to_numpy(_bonds(models, draws.periods_per_year, convexity, horizon))
        ]

    fitted, risk_neutral = in_batches(one_batch, draws.model, _BATCH)
    return Split(fitted, risk_neutral, jax.tree.map(np.subtract, fitted, risk_neutral))


@functools.partial(jax.jit, static_argnums=3)
def _bonds(models: AffineModel, periods_per_year: float, convexity: Numeric, horizon: int) -> list[Loadings]:
    def one_draw(model: AffineModel) -> list[Loadings]:
        return [
            bond_loadings(model.short_rate, dynamics, sigma, horizon, periods_per_year)
            for dynamics, sigma in (
                (model.q, convexity[0] * model.sigma),
                (model.p, convexity[1] * model.sigma),
            )
        ]

    return jax.vmap(one_draw)(models)


def yield_part(
    draws: Draws, part: str, maturity: Maturity | Iterable[Maturity], prob: float, has_convexity: bool = True
) -> pd.DataFrame:
    """Return one part of one or several yields by date, with its band."""
    rates = getattr(split_rates(draws, 0, months := to_months_list(maturity), has_convexity), part)
    return by_maturity(draws, (take(rates, np.s_[:, index]) for index in range(len(months))), maturity, prob)


def by_maturity(
    draws: Draws, rates: Iterable[Loadings], maturity: Maturity | Iterable[Maturity], prob: float
) -> pd.DataFrame:
    """Return the band of each maturity's rate by date, under one more level of columns if there is a list."""
    frames = [dated_band(draws, rate, prob) for rate in rates]
    if is_several(maturity):
        return pd.concat(frames, axis=1, keys=to_months_list(maturity), names=["maturity", None])
    return frames[0]


def all_parts(draws: Draws, start: float, end: float, prob: float) -> pd.DataFrame:
    """Return the three parts of one rate by date."""
    frames = [dated_band(draws, take(part, np.s_[:, 0]), prob) for part in split_rates(draws, start, [end])]
    return pd.concat(frames, axis=1, keys=PARTS, names=["part", None])


def mean_rates(draws: Draws, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Return the posterior mean of some fitted rates by date. Their horizons may vary by date."""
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


def fitted_by_date(draws: Draws, starts: np.ndarray, ends: np.ndarray, n_dates: int) -> Iterator[Loadings]:
    """Yield the loadings of some fitted rates on each date in turn. Their horizons may vary by date."""
    spans = np.stack([starts, ends], axis=-1)
    distinct, places = np.unique(spans.reshape(-1, 2), axis=0, return_inverse=True)
    rates = split_rates(draws, distinct[:, 0], distinct[:, 1]).fitted
    for columns in np.broadcast_to(places.reshape(starts.shape), (n_dates, starts.shape[-1])):
        yield take(rates, np.s_[:, columns])


def change(draws: Draws, before: Span, after: Span, start: float, end: float, prob: float) -> pd.DataFrame:
    """Return each part's average over two windows, and the difference."""
    averages = np.stack([_average(draws, "before", before), _average(draws, "after", after)], axis=1)
    levels = np.stack(
        [evaluate(take(part, np.s_[:, 0]), averages).T for part in split_rates(draws, start, [end])], axis=1
    )
    index = pd.MultiIndex.from_product([PARTS, ["before", "after", "change"]], names=["part", "period"])
    return band_table(np.concatenate([levels, np.diff(levels)], axis=-1), ordered(index), prob)


def _average(draws: Draws, name: str, when: Span) -> np.ndarray:
    """Return the mean factors over a window.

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
    return draws.factors[:, is_inside].mean(axis=1)


def dated_band(draws: Draws, rate: Loadings, prob: float) -> pd.DataFrame:
    """Return the mean and the band of one rate by date, given its loadings by draw."""
    return pd.DataFrame(band_by_date(rate, draws.factors, prob), draws.dates, BAND)
