"""The default sampler's density with surveys, which are not Gaussian in λ.

One linearisation cannot serve all models, nor follow the curved ridge that a ten-year forecast cuts through
λ. So each draw linearises for itself:

1. Draw a first λ under one fixed linearisation. Its marginal likelihood is the smooth part of the density.
2. Make a noisy copy ζ of that λ, with as much information as the yields hold. This is an auxiliary variable.
3. Linearise again at the mean given ζ, and draw λ and its mirror image given ζ and that linearisation.

The weight is the ratio of the two linearisations' marginal likelihoods given ζ, times that of the exact
likelihood to the second. So the draws are exact, however poor either is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices
from dtsm_jax.kernels.regression import Conditional, Regression, conditional
from dtsm_jax.models.jsz.posterior import Collapsed, Point, Posterior
from dtsm_jax.models.jsz.surveys.term import Tangent, Term
from dtsm_jax.support.small import matmul

_FIRST_FLATTENING = 0.85
_SECOND_FLATTENING = 0.95


class Anchored(NamedTuple):
    """The posterior of the yields, with the surveys and their fixed linearisation."""

    posterior: Posterior
    term: Term
    tangent: Tangent
    gram_root: Float[np.ndarray, "regressor regressor"]
    is_given: np.bool_ = np.False_
    """Whether the noise starts with a λ to be weighed, and not with the means to draw one."""


def n_noise(n_elements: int) -> int:
    """Return how many standard normals a draw takes: for λ twice, for ζ, and to choose a mirror image."""
    return 3 * n_elements + 1


def density(
    data: Anchored,
    position: Float[Array, " dim"],
    included: Bool[Array, " element"],
    noise: Float[Array, " noise"],
) -> tuple[Array, Array, Collapsed]:
    """Return a smooth log density, an unbiased estimate of the rest, and the draw, as `Target` takes them."""
    point, term = Point.at(data.posterior, position), data.term
    k_sd = (point.k_precision + 1) ** -0.5
    k_inf = point.section.k_best + k_sd * position[-1]
    short_rate, q = point.section.pricing(k_inf)
    loadings, q_dynamics = term.spans.loadings(short_rate, q, point.sigma), risk_prices.join(*q)
    for_first, for_copy, for_second = noise[:-1].reshape(3, -1)
    variance = data.posterior.prior.variances(included)

    def integrate(regression: Regression, tangent: Tangent) -> tuple[Conditional, Array]:
        intercept, slope = tangent
        both = Regression(regression.precision + slope.T @ slope, regression.score - intercept @ slope)
        prices = conditional(both, variance, variance > 0)
        return prices, prices.log_shrinkage + (jnp.sum(prices.whitened_mean**2) - jnp.sum(intercept**2)) / 2

    regression, at_zero = point.section.price_regression(k_inf, data.posterior.moments)
    fixed = data.tangent.of_prices(q_dynamics, _FIRST_FLATTENING)
    rough, log_marginal = integrate(regression, fixed)
    first = jnp.where(data.is_given, for_first, jnp.add(*rough.mean_and_deviation(for_first)))

    whitening = matmul(point.section.shock_precision, point.sigma)
    blur = matmul(matmul(whitening, for_copy.reshape(len(whitening), -1)), data.gram_root.T).T.ravel()
    with_copy = Regression(2 * regression.precision, regression.score + regression.precision @ first + blur)
    near, log_fixed = integrate(with_copy, fixed)
    centre = q_dynamics + near.mean_and_deviation(0 * first)[0]
    own = term.linearised(loadings, centre).of_prices(q_dynamics, _SECOND_FLATTENING)
    refined, log_own = integrate(with_copy, own)

    def weigh(prices: Array) -> Array:
        error = jnp.sum(own.at(prices) ** 2 - term.residuals(loadings, q_dynamics + prices) ** 2) / 2
        return jnp.where(
            is_stationary(point.section.p_transition(prices)), jnp.exp(log_own - log_fixed + error), 0.0
        )

    mean, deviation = refined.mean_and_deviation(for_second)
    pair = mean + np.array([[1.0], [-1.0]]) * jnp.where(data.is_given, first - mean, deviation)
    weights = jax.vmap(weigh)(pair)
    prices = jnp.where(data.is_given | (ndtr(noise[-1]) * weights.sum() < weights[0]), pair[0], pair[1])
    smooth, draw = point.completed(k_inf, k_sd, at_zero + log_marginal, prices, included)
    return smooth + term.peak, weights.mean(), draw
