"""Maximum likelihood for JSZ, with k_inf, λ and σ_e concentrated out (Bauer 2015, section 2.3).

The search runs over Σ and over unordered roots φ_i = exp(−x_i²). The concentrated likelihood is a smooth,
symmetric function of the roots, so a unit, double or triple root is an ordinary peak in x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.inference.indicators import fixed_at
from dtsm_jax.inference.target import Target
from dtsm_jax.models.jsz.likelihood import Moments, log_likelihood, profile, section
from dtsm_jax.support.batching import take
from dtsm_jax.support.devices import is_accelerator
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.small import ordered

_GRID_POINTS = 1024
_STARTS = 4
_APART = 1e-3
"""Peaks are distinct if a root differs by this much."""
_FLAT_VARIANCE = 1e14


class Estimate(NamedTuple):
    """The parameters at a peak of the likelihood, and its height."""

    log_likelihood: float
    params: dict[str, np.ndarray]
    rivals: dict[str, np.ndarray]
    """The parameters at the search's other peaks, one in each row."""


@in_float64
def maximise(moments: Moments, included: np.ndarray) -> Estimate:
    """Return the highest peak that a search from several starts finds."""
    grid, size = _grid(moments), len(moments.sigma)
    data = moments.padded() if is_accelerator() else jax.device_put(moments.padded())
    target = Target(_concentrated, data, fixed_at(included), grid[0], size, lanes=moments.lanes, n_noise=0)
    heights = target.evaluate(grid, included)[0]
    if not np.isfinite(heights).any():
        raise InputError(
            "The likelihood cannot be evaluated on these yields. Use fewer factors or other maturities."
        )
    peaks = target.climb(np.array(_spread_out(grid, heights, size)), included, tolerance=1e-7)
    heights, params = target.evaluate(np.stack([peak.position for peak in peaks]), included)
    best = heights.argmax()
    is_rival = np.isfinite(heights) & (np.abs(params["phi_q"] - params["phi_q"][best]).max(axis=1) > _APART)
    return Estimate(float(heights[best]), take(params, best), take(params, is_rival))


def _grid(moments: Moments) -> np.ndarray:
    """Return starting points: roots that decay at 0.3% to 600% a year, with the least-squares Σ."""
    size = len(moments.sigma)
    yearly_rates = np.exp(np.random.default_rng(0).uniform(np.log(0.003), np.log(6.0), (_GRID_POINTS, size)))
    roots = np.sqrt(np.sort(yearly_rates, axis=1) / moments.periods_per_year)
    return np.column_stack([roots, np.tile(np.eye(size)[np.tril_indices(size)], (_GRID_POINTS, 1))])


def _spread_out(grid: np.ndarray, heights: np.ndarray, size: int) -> list[np.ndarray]:
    """Return the highest points of the grid whose roots are not close to those of a higher one."""
    starts = []
    for _ in range(_STARTS):
        starts.append(grid[heights.argmax()])
        heights = np.where(np.abs(grid - starts[-1])[:, :size].max(axis=1) < 0.1, -np.inf, heights)
    return starts


def _concentrated(
    moments: Moments, position: Float[Array, " dim"], included: Bool[Array, " element"], noise: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the highest log-likelihood at these roots and this Σ, with the parameters that reach it."""
    size = len(moments.sigma)
    phi_q = jnp.exp(-ordered(position[:size] ** 2))
    sigma = to_sigma(position[size:], moments.sigma)[0]
    at = section(phi_q, sigma, moments)

    # With every price free, least squares gives λ, and the P-likelihood says nothing of k_inf.
    is_free = included.all()
    flat = profile(at, jnp.full(len(included), _FLAT_VARIANCE), included & ~is_free, moments)

    # Alternate between the best k_inf given σ_e and the best σ_e given k_inf. Each step gains.
    def improve(_: Array, move: Array) -> Array:
        variance = at.sum_of_squares(at.k_best + move) / moments.n_errors
        return flat.slope / (flat.curvature + at.k_curvature / variance)

    move = jax.lax.fori_loop(0, 12 * ~is_free, improve, jnp.zeros(()))
    k_inf, prices = at.k_best + move, flat.at(move)[1].mean_and_deviation(jnp.zeros(len(included)))[0]
    prices = jnp.where(is_free, at.best_prices(k_inf, moments).T.ravel(), prices)
    variance = at.sum_of_squares(k_inf) / moments.n_errors
    value = log_likelihood(at, k_inf, prices, variance, moments)
    lambda0, lambda1 = risk_prices.split(prices, size)
    params = {
        "k_inf": k_inf,
        "phi_q": phi_q,
        "sigma": sigma,
        "sigma_e": jnp.sqrt(variance),
        "lambda0": lambda0,
        "lambda1": lambda1,
    }
    return value, jnp.ones(()), params
