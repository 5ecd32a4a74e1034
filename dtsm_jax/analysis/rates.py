"""Rates and their two parts as functions of the factors, for many draws at once."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from dtsm_jax.affine.bonds import AffineModel, Loadings, bond_loadings
from dtsm_jax.analysis.bands import band_by_date
from dtsm_jax.analysis.bounded import BoundedRates
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled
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


class LinearRates(NamedTuple):
    """The rates of a Gaussian model. Each method takes the draws again, with the factors to use."""

    split: Split

    def some(self, columns: np.ndarray) -> "LinearRates":
        """Return some of the rates."""
        return take(self, np.s_[:, columns])

    def at(self, part: str, draws: Draws, covariance: np.ndarray | None = None) -> np.ndarray:
        """Return one part by draw, date and rate. With a `covariance` by draw, it is an expectation."""
        intercept, slope = self.tangent(part, draws)
        return np.asarray(intercept[:, None] + np.einsum("...tf,...rf->...tr", draws.factors, slope))

    def bands(self, parts: Sequence[str], draws: Draws, prob: float) -> np.ndarray:
        """Return the band by part, rate and date."""
        columns = [np.s_[:, column] for column in range(self.split.fitted.intercept.shape[1])]
        rates = (self.tangent(part, draws) for part in parts)
        return np.array(
            [[band_by_date(take(each, one), draws.factors, prob) for one in columns] for each in rates]
        )

    def tangent(self, part: str, today: Draws) -> Loadings:
        """Return the loadings of one part, which are the same on every date."""
        return getattr(self.split, part)

    def volatilities(self, parts: Sequence[str], today: Draws) -> np.ndarray:
        """Return the standard deviation of the next period's rates, by draw, part and rate."""
        moves = (self.tangent(part, today).slope @ today.model.sigma for part in parts)
        return np.stack([np.linalg.norm(each, axis=-1) for each in moves], axis=1)


Rates = LinearRates | BoundedRates


def rates_of(draws: Draws, starts: ArrayLike, ends: ArrayLike, has_convexity: bool = True) -> Rates:
    """Return the rates of `split_rates` for any model, with a bound or without."""
    if draws.bounds is None:
        return LinearRates(split_rates(draws, starts, ends, has_convexity))
    return BoundedRates(draws, *_in_periods(draws, starts, ends), has_convexity)


def require_linear(draws: Draws) -> None:
    """Refuse an analysis that would give the Gaussian answer for a model with a bound."""
    if draws.bounds is not None:
        raise InputError(
            "This analysis needs rates that are linear in the factors, and under a lower bound they are "
            "not. Use change, expected_returns or forward_volatility, or fit the model without lower_bound."
        )


@in_float64
def split_rates(draws: Draws, starts: ArrayLike, ends: ArrayLike, has_convexity: bool = True) -> Split:
    """Return the forward rates from each start to its end, in months ahead. A start of zero gives a yield.

    Without convexity, the risk-neutral rate is the mean expected short rate, and the premium holds the rest.
    """
    require_linear(draws)
    near, far = _in_periods(draws, starts, ends)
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


def _in_periods(draws: Draws, starts: ArrayLike, ends: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    near, far = np.broadcast_arrays(draws.periods(starts), draws.periods(ends))
    if (far <= near).any():
        raise InputError("A rate must cover at least one period of the model. Choose a longer maturity.")
    return near, far


@functools.partial(compiled, static=[3])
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
