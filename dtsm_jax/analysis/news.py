"""What moves rates from one date to the next (Bauer 2011, sections 4.1 and 5.1)."""

import numpy as np
import pandas as pd
import scipy

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.analysis import moments
from dtsm_jax.analysis.decomposition import rates_by_date
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import Split
from dtsm_jax.support.errors import InputError

CHANGE_PARTS = ("total", "revised_expectations", "premium_surprise", "expected_return")

_FEWEST_DRAWS = 4000
_RIDGE = 1e-10
"""Leaves the factors as they were drawn in any direction that a date's rates do not determine."""


def change_parts(draws: Draws, split: Split, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return equation 18 by draw, part and rate, given the factors on two successive dates.

    The rate is for a fixed stretch of the calendar, so its horizon shortens by one period. Its total change
    is the shock under Q. Under P, that is a surprise, which moves both of its parts, and an expected return.
    """
    under_q, under_p = (
        after - each.intercept - moments.times(each.transition, before)
        for each in (draws.model.q, draws.model.p)
    )
    moves = (
        (split.fitted, under_q),
        (split.risk_neutral, under_p),
        (split.term_premium, under_p),
        (split.fitted, under_q - under_p),
    )
    return np.stack([moments.times(rates.slope, shock) for rates, shock in moves], axis=1)


def matched(surprises: pd.DataFrame, dates: pd.DatetimeIndex) -> tuple[pd.DataFrame, pd.DatetimeIndex]:
    """Return each day's total surprises on the given dates, and the other days."""
    daily = surprises[surprises.fillna(0).any(axis=1)].groupby(level=0).sum()
    if len(daily) > 2 and (daily.index.day == 1).all():
        raise InputError("The surprises are dated by month. Give the day of each.")
    is_matched = daily.index.isin(dates)
    for name in daily.columns[(daily[is_matched] != 0).sum() < 2]:
        raise InputError(f"Fewer than two surprises in {name!r} fall on days with rates. Check their dates.")
    return daily[is_matched], daily.index[~is_matched]


def unsmoothed(
    draws: Draws, rates: np.ndarray, starts: np.ndarray, ends: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the factors that fit each of some rows' rates best, by draw, row and factor.

    A smoothed path borrows from the dates around, and knows nothing of the news. So it spreads a jump over
    several days, and understates the response on the day.
    """
    factors = draws.factors[:, rows]
    starts, ends = (np.broadcast_to(each, rates.shape)[rows] for each in (starts, ends))
    for place, own in enumerate(rates_by_date(draws, starts, ends, len(rows))):
        loadings = own.tangent("fitted", draws)
        is_seen = ~np.isnan(observed := rates[rows[place]])
        slope = loadings.slope[:, is_seen]
        errors = observed[is_seen] - loadings.intercept[:, is_seen] - moments.times(slope, factors[:, place])
        information = slope.mT @ slope + _RIDGE * np.eye(slope.shape[-1])
        factors[:, place] += np.linalg.solve(information, slope.mT @ errors[..., None])[..., 0]
    return factors


def observed_responses(changes: pd.DataFrame, surprises: pd.DataFrame, prob: float) -> np.ndarray:
    """Return the least-squares response of each observed rate with its confidence interval, by surprise.

    It is missing for a rate with too few changes on the days with news.
    """
    bands = np.full((surprises.shape[1], changes.shape[1], 3), np.nan)
    for place, change in enumerate(changes.loc[surprises.index].to_numpy().T):
        is_seen = ~np.isnan(change)
        design = np.column_stack([np.ones(len(surprises)), surprises])[is_seen]
        df = len(design) - design.shape[1]
        if df < 1 or np.linalg.matrix_rank(design) < design.shape[1]:
            continue
        weights = np.linalg.pinv(design)
        coefficients = weights @ change[is_seen]
        sd = np.linalg.norm(change[is_seen] - design @ coefficients) / np.sqrt(df)
        margins = scipy.stats.t.ppf((1 + prob) / 2, df) * sd * np.linalg.norm(weights, axis=1)
        bands[:, place] = np.column_stack([coefficients, coefficients - margins, coefficients + margins])[1:]
    return bands


def responses(
    changes: np.ndarray, parts: list[Loadings], surprises: pd.DataFrame, rng: np.random.Generator
) -> np.ndarray:
    """Return draws of each rate's response, by surprise, part and rate.

    `changes` are the factors' on the days with news, by draw. Each draw gives a regression on a constant and
    the surprises. A draw from its posterior under diffuse priors carries over to every rate, so the parts add
    up.
    """
    design, size = np.column_stack([np.ones(len(surprises)), surprises]), changes.shape[-1]
    df = len(design) - design.shape[1]
    if df < 3 + size or np.linalg.matrix_rank(design) < design.shape[1]:
        raise InputError(
            f"Only {len(design)} surprises fall on days with rates, or they are constant or collinear. Check "
            "their dates, or use fewer columns."
        )
    coefficients = np.linalg.pinv(design) @ changes
    residuals = changes - design @ coefficients
    variances, axes = np.linalg.eigh(residuals.mT @ residuals)

    n_draws = len(parts[0].slope)
    index = np.resize(np.arange(n_draws), max(n_draws, _FEWEST_DRAWS))
    path = index % len(changes)
    noise = np.linalg.cholesky(np.linalg.inv(design.T @ design)) @ rng.standard_normal(
        (len(index), design.shape[1], size)
    )
    noise /= np.sqrt(rng.chisquare(df, (len(index), 1, 1)))
    drawn = (coefficients[path] + noise * np.sqrt(np.abs(variances[path]))[:, None] @ axes[path].mT)[:, 1:]
    return np.stack([drawn @ part.slope[index].mT for part in parts], axis=2)
