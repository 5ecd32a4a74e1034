"""Posterior means with equal-tailed credible bands."""

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.checks import band_probability
from dtsm_jax.support.threads import in_threads

BAND = ["mean", "lower", "upper"]

_CHUNK = 2**20
"""How many values, over draws and dates, one thread holds at a time."""


def band(values: np.ndarray, prob: float, axis: int = 0) -> np.ndarray:
    """Return the mean and the band's two ends along a new last axis, from draws along `axis`."""
    ranked = np.array(np.moveaxis(values, axis, -1), dtype=float, order="C")
    ranked.sort()  # Vectorised sorting is quicker than the selection in `np.quantile`.
    tail = (1 - band_probability(prob)) / 2
    place = np.array([tail, 1 - tail]) * (ranked.shape[-1] - 1)
    below, above = ranked[..., np.floor(place).astype(int)], ranked[..., np.ceil(place).astype(int)]
    return np.concatenate([ranked.mean(axis=-1, keepdims=True), below + place % 1 * (above - below)], axis=-1)


def weighted_band(values: Numeric, weights: np.ndarray, prob: float) -> np.ndarray:
    """Return the band of each column, from rows whose weights sum to one."""
    columns = np.ascontiguousarray(values.T)
    order = np.argsort(columns)
    below = np.cumsum(weights[order], axis=1)
    places = np.stack([(below < level).sum(axis=1) for level in ((1 - prob) / 2, (1 + prob) / 2)], axis=1)
    ends = np.take_along_axis(columns, np.take_along_axis(order, np.minimum(places, len(weights) - 1), 1), 1)
    return np.column_stack([np.einsum("cp,p->c", columns, weights), ends])


def band_table(values: np.ndarray, index: pd.Index, prob: float) -> pd.DataFrame:
    """Return the band of each entry of the draws, one in each row."""
    return pd.DataFrame(band(values, prob).reshape(-1, 3), index, BAND)


def ordered(index: pd.MultiIndex) -> pd.MultiIndex:
    """Return the index with its levels in order of appearance, so that pandas slices it without warning."""
    codes, levels = zip(*(pd.factorize(index.get_level_values(level)) for level in index.names), strict=True)
    return pd.MultiIndex(levels, codes, names=index.names)


def evaluate(rate: Loadings, factors: np.ndarray) -> np.ndarray:
    """Return one rate by date and draw, from its loadings by draw and the factors of `Draws`."""
    if len(factors) == 1:
        return np.einsum("tf,fd->td", factors[0], np.ascontiguousarray(rate.slope.T)) + rate.intercept
    return np.einsum("dtf,df->td", factors, rate.slope) + rate.intercept


def band_by_date(rate: Loadings, factors: np.ndarray, prob: float) -> np.ndarray:
    """Return the band of one rate at each date, working through a few dates at a time."""
    step = max(_CHUNK // len(rate.intercept), 1)

    def one_chunk(first: int) -> np.ndarray:
        return band(evaluate(rate, factors[:, first : first + step]), prob, axis=1)

    return np.concatenate(list(in_threads(one_chunk, range(0, factors.shape[1], step))))
