"""Rates under a lower bound, which are not linear in the factors, for many draws at once."""

import copy
import functools
from collections.abc import Sequence

import jax
import numpy as np
import scipy
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel, Loadings
from dtsm_jax.affine.bound import Forwards, averaging, bounded_forwards, forward_loadings
from dtsm_jax.analysis import moments
from dtsm_jax.analysis.bands import band
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property

_BATCH = 256
_POINTS = (1, 8, 32)
"""How many dates one compiled call may take. All shapes are padded, so that few are compiled."""
_HORIZON_STEP = 120
_FEW_HORIZONS = 24
_RATE_STEP = 8
_DATES_AT_ONCE = 256
_DIFFERENCE = 1e-5
_SHOCKS = 128


class BoundedRates:
    """Forward rates from some periods ahead to some later ones. It has the methods of `LinearRates`."""

    def __init__(self, draws: Draws, near: np.ndarray, far: np.ndarray, has_convexity: bool) -> None:
        self._model, self._horizon = draws.model, -(-int(far.max()) // _HORIZON_STEP) * _HORIZON_STEP
        self._per_year = draws.periods_per_year, draws.periods_per_year if has_convexity else np.inf
        shares = averaging(near, far, self._horizon)
        used = np.flatnonzero(shares.any(axis=0))
        self._used = (
            np.resize(used, _FEW_HORIZONS) if len(used) <= _FEW_HORIZONS else np.arange(self._horizon)
        )
        self._shares = shares[:, self._used] * (np.arange(len(self._used)) < len(np.unique(self._used)))

    def some(self, columns: np.ndarray) -> "BoundedRates":
        """Return some of the rates."""
        _ = self._under_q
        fewer = copy.copy(self)
        fewer._shares = self._shares[columns]
        return fewer

    def at(self, part: str, draws: Draws, covariance: np.ndarray | None = None) -> np.ndarray:
        """Return one part by draw, date and rate. With a `covariance` by draw, it is an expectation."""
        return self._parts([part], draws, covariance)[0]

    def bands(self, parts: Sequence[str], draws: Draws, prob: float) -> np.ndarray:
        """Return the band by part, rate and date."""
        pieces = (
            draws.on(slice(first, first + _DATES_AT_ONCE))
            for first in range(0, len(draws.dates), _DATES_AT_ONCE)
        )
        found = [[band(values, prob) for values in self._parts(parts, piece, None)] for piece in pieces]
        return np.concatenate(found, axis=1).swapaxes(1, 2)

    def tangent(self, part: str, today: Draws) -> Loadings:
        """Return the loadings of one part around one date's factors."""
        size = today.factors.shape[-1]
        values = self.at(part, today.moved(today.factors + _DIFFERENCE * np.eye(size + 1, size, -1)))
        slope = (values[:, 1:] - values[:, :1]).mT / _DIFFERENCE
        return Loadings(values[:, 0] - moments.times(slope, today.factors[:, 0]), slope)

    def volatilities(self, parts: Sequence[str], today: Draws) -> np.ndarray:
        """Return the standard deviation of the next period's rates, by draw, part and rate."""
        model = today.model
        shocks = _even_normals(model.sigma.shape[-1]) @ np.asarray(model.sigma).mT
        tomorrow = today.moved(moments.ahead(model, 1).mean(today.factors[:, 0])[:, None] + shocks)
        return np.stack([values.std(axis=1) for values in self._parts(parts, tomorrow, None)], axis=1)

    @cached_property
    def _under_q(self) -> Forwards:
        return self._forwards(self._model, self._per_year[0])

    @cached_property
    def _under_p(self) -> Forwards:
        return self._forwards(self._model._replace(q=self._model.p), self._per_year[1])

    @in_float64
    def _forwards(self, model: AffineModel, per_year: float) -> Forwards:
        every = in_batches(lambda batch: _forwards(batch, per_year, self._horizon), model, _BATCH)
        return take(every, np.s_[:, self._used])

    def _parts(self, parts: Sequence[str], draws: Draws, covariance: np.ndarray | None) -> list[np.ndarray]:
        fitted = (
            self._values(self._under_q, draws, covariance) if {*parts} - {"risk_neutral"} else np.zeros(())
        )
        neutral = self._values(self._under_p, draws, covariance) if {*parts} - {"fitted"} else np.zeros(())
        return [{"fitted": fitted, "risk_neutral": neutral}.get(part, fitted - neutral) for part in parts]

    @in_float64
    def _values(self, forwards: Forwards, draws: Draws, covariance: np.ndarray | None) -> np.ndarray:
        assert draws.bounds is not None
        count, n_rates, bounds = draws.factors.shape[1], len(self._shares), draws.bounds
        if covariance is not None:
            spread = np.einsum("dhi,dhi->dh", forwards.slope @ covariance, forwards.slope)
            forwards = forwards._replace(sd=np.sqrt(forwards.sd**2 + spread))
        width = next((each for each in _POINTS if count <= each), _POINTS[-1])
        shares = np.pad(self._shares, [(0, -n_rates % _RATE_STEP), (0, 0)])
        pieces = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)

        def one_batch(batch: tuple[Forwards, np.ndarray]) -> np.ndarray:
            found = [_rates(batch[0], batch[1][:, rows], bounds[rows], shares) for rows in pieces]
            return np.concatenate(found, axis=1)[:, :count, :n_rates]

        states = np.broadcast_to(draws.factors, (len(forwards.sd), *draws.factors.shape[1:]))
        return in_batches(one_batch, (forwards, states), _BATCH)


@functools.partial(compiled, static=[2])
def _forwards(models: AffineModel, per_year: float, horizon: int) -> Forwards:
    return jax.vmap(lambda each: forward_loadings(each.short_rate, each.q, each.sigma, horizon, per_year))(
        models
    )


@compiled
def _rates(forwards: Forwards, states: Array, bounds: Array, shares: Array) -> Array:
    # Averaging the distances above the bound keeps rounding from taking a rate below it.
    above = jax.vmap(bounded_forwards, in_axes=(0, 0, None))(forwards, states, bounds) - bounds[:, None]
    return bounds[:, None] + above @ shares.T


@functools.cache
def _even_normals(size: int) -> np.ndarray:
    """Return evenly spread points whose mean is exactly zero and whose covariance is exactly the identity."""
    half = scipy.stats.norm.ppf(
        scipy.stats.qmc.Sobol(size, scramble=False).random(_SHOCKS // 2) + 1 / _SHOCKS
    )
    points = np.r_[half, -half]
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / _SHOCKS)).T
