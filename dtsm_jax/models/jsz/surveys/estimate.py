"""Peaks with surveys: of λ given the rest, where the sampler first linearises, and of the likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import optimize

from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import from_sigma, to_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference.newton import climb
from dtsm_jax.kernels.regression import Regression
from dtsm_jax.models.jsz import likelihood
from dtsm_jax.models.jsz.estimate import Estimate
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.models.jsz.posterior import Posterior
from dtsm_jax.models.jsz.surveys.density import Anchored
from dtsm_jax.models.jsz.surveys.term import Tangent, Term
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.precision import in_float64, to_numpy

_BATCH = 128
_UNIT = 0.02
"""One standard error of k_inf or of λ in the search's coordinates, which is about that of the others."""


@in_float64
def anchored(posterior: Posterior, term: Term, params: Params) -> Anchored:
    """Return the posterior with surveys linearised at the largest model's best λ, given φ, Σ and k_inf."""
    prior, moments = posterior.prior, posterior.moments
    is_free = prior.models.forced_in | prior.models.is_open
    tangent = _best_prices(term, moments, params, is_free, prior.price_variance)[1]
    return Anchored(posterior, term, tangent, np.linalg.cholesky(moments.gram))


@in_float64
def maximise(term: Term, moments: Moments, is_free: np.ndarray, without: Estimate) -> Estimate:
    """Climb from the estimate `without` surveys. The roots are unordered, as they are there."""
    start = without.params
    prices, _, precision = _best_prices(term, moments, start, is_free, np.full(len(is_free), np.inf))
    steps = np.eye(len(is_free))[:, is_free] @ np.linalg.inv(np.linalg.cholesky(precision)).T / _UNIT

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, Params]:
        return in_batches(lambda batch: _heights(batch, prices, steps, term, moments), points, _BATCH)

    shocks = from_sigma(start["sigma"], moments.sigma)
    origin = np.r_[np.sqrt(-np.log(start["phi_q"])), shocks, np.zeros(1 + is_free.sum())]
    peak = climb(lambda points: evaluate(points)[0], origin, tolerance=1e-7)
    return without._replace(log_likelihood=peak.value, params=take(evaluate(peak.position[None])[1], 0))


def _best_prices(
    term: Term, moments: Moments, params: Params, is_free: np.ndarray, variances: Numeric
) -> tuple[np.ndarray, Tangent, np.ndarray]:
    """Return λ's conditional mode, the surveys' tangent there, and the precision of the free elements."""
    shared, elements = (
        {name: params[name] for name in ("k_inf", "phi_q", "sigma")},
        np.eye(len(is_free))[:, is_free],
    )

    def expand(free: np.ndarray) -> tuple[Regression, Tangent, Tangent]:
        return to_numpy(_expanded(term, moments, shared, elements @ free))

    best = np.zeros(is_free.sum())
    regression = expand(best)[0]
    precision = (np.asarray(regression.precision) + np.diag(1 / variances))[np.ix_(is_free, is_free)]
    root, alone = np.linalg.cholesky(precision).T, np.linalg.solve(precision, regression.score[is_free])

    def residuals(free: np.ndarray) -> np.ndarray:
        return np.nan_to_num(
            np.r_[root @ (free - alone), expand(free)[2].at(elements @ free)], nan=1e50
        ).clip(-1e50, 1e50)

    def slopes(free: np.ndarray) -> np.ndarray:
        return np.r_[root, expand(free)[2].slope @ elements]

    if is_free.any():  # Zero gives the Q dynamics, which are never explosive.
        starts = [start for start in (best, alone) if np.abs(residuals(start)).max() < 1e50]
        found = [optimize.least_squares(residuals, each, slopes, x_scale="jac", ftol=1e-5) for each in starts]
        best = min(found, key=lambda each: each.cost).x
    return elements @ best, expand(best)[1], slopes(best).T @ slopes(best)


@jax.jit
def _expanded(
    term: Term, moments: Moments, params: dict[str, Array], prices: Array
) -> tuple[Regression, Tangent, Tangent]:
    """Return the yields' regression in λ, and the surveys' tangent in μ and Φ and in λ."""
    at = likelihood.section(params["phi_q"], params["sigma"], moments)
    short_rate, q = at.pricing(params["k_inf"])
    q_dynamics = risk_prices.join(*q)
    tangent = term.linearised(term.spans.loadings(short_rate, q, params["sigma"]), q_dynamics + prices)
    return at.price_regression(params["k_inf"], moments)[0], tangent, tangent.of_prices(q_dynamics, 1.0)


@jax.jit
def _heights(
    points: Array, prices: Array, steps: Array, term: Term, moments: Moments
) -> tuple[Array, dict[str, Array]]:
    size = len(moments.sigma)

    def height(point: Array) -> tuple[Array, dict[str, Array]]:
        roots, shocks, drift, free = jnp.split(point, np.cumsum([size, size * (size + 1) // 2, 1]))
        phi_q, sigma, own = (
            jnp.exp(-jnp.sort(roots**2)),
            to_sigma(shocks, moments.sigma)[0],
            prices + steps @ free,
        )
        at = likelihood.section(phi_q, sigma, moments)
        k_inf = at.k_best + drift[0] / _UNIT * jnp.sqrt(at.least_squares / moments.n_errors / at.k_curvature)
        variance = at.sum_of_squares(k_inf) / moments.n_errors
        lambda0, lambda1 = risk_prices.split(own)
        params = {"k_inf": k_inf, "phi_q": phi_q, "sigma": sigma, "sigma_e": jnp.sqrt(variance)}
        params |= {"lambda0": lambda0, "lambda1": lambda1}
        value = likelihood.log_likelihood(at, k_inf, own, variance, moments)
        value += term.log_likelihood(likelihood.affine_model(params, moments))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), params

    return jax.vmap(height)(points)
