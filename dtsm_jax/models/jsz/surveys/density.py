"""Integrate the coefficients out when there are surveys, which are not Gaussian in them.

One linearisation cannot serve all models, nor follow the curved ridge that a ten-year forecast cuts through
λ. So each draw linearises for itself:

1. Draw first coefficients under a fixed linearisation, which is at the largest model's mode. Under selection,
   linearise again first, at the conditional mean in the draw's own model. Some draws go much further out, for
   models in which the ridge is a hyperbola.
2. Make a noisy copy ζ of them, with as much information as the yields hold. This is an auxiliary variable.
3. Linearise at the mean given ζ, and draw given ζ and that. Under selection the slopes stay as they were,
   since they are most of a draw's cost.

The weight is the ratio of the two linearisations' marginal likelihoods given ζ, times that of the exact
likelihood to the second. So the draws are exact, however poor either is.
"""

from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.kernels.regression import Conditional, Regression, conditional
from dtsm_jax.models.jsz import stationarity
from dtsm_jax.models.jsz.surveys.term import Tangent, linearised

_FIRST_FLATTENING = 0.82
_SECOND_FLATTENING = 0.87
_WILD = 100.0
_WIDE_SHARE = 0.1
_WIDE_SCALE = 2.5


class Coefficients(Protocol):
    """What is left of the posterior at one position."""

    def stacked(self) -> Regression: ...
    def blurred(self, noise: Array) -> Array: ...
    def model(self, coefficients: Array) -> AffineModel: ...
    def residuals(self, coefficients: Array) -> Array: ...


def integrated(
    at: Coefficients,
    variance: Float[Array, " coefficient"],
    tangent: Tangent,
    noise: Float[Array, "3 coefficient"],
    coins: Float[Array, "2"],
    is_selecting: bool,
    is_given: np.bool_,
) -> tuple[Array, Array, Array]:
    """Return the smooth log marginal likelihood, an unbiased estimate of the rest, and the coefficients."""
    for_first, for_copy, for_second = noise

    def integrate(regression: Regression, tangent: Tangent) -> Conditional:
        return conditional(tangent.added_to(regression), variance, variance > 0)

    def log_marginal(normal: Conditional, tangent: Tangent) -> Array:
        return normal.log_marginal - jnp.sum(tangent.intercept**2) / 2

    def transition(coefficients: Array) -> Array:
        return at.model(coefficients).p.transition

    regression = at.stacked()
    if is_selecting:
        point = integrate(regression, tangent).mean
        tangent = _unless_wild(linearised(at.residuals, point), tangent, point)
    fixed = tangent.flattened(_FIRST_FLATTENING)
    rough, tilt = stationarity.tilted(integrate(regression, fixed), transition)
    scores = for_first * jnp.where(ndtr(coins[0]) < _WIDE_SHARE, _WIDE_SCALE, 1.0)
    first = jnp.where(is_given, for_first, jnp.add(*rough.mean_and_deviation(scores)))

    copy = regression.precision @ first + at.blurred(for_copy)
    with_copy = Regression(2 * regression.precision, regression.score + tilt.slope + copy)
    near = integrate(with_copy, fixed)
    centre, away = near.mean_and_deviation(for_second)
    # Given coefficients were not drawn here, so the first ones that led to their copy are drawn now.
    scores = jnp.where(is_given, jnp.triu(rough.root) @ (centre + away) - rough.whitened_mean, scores)
    log_wide = jnp.sum(scores**2 * (1 - _WIDE_SCALE**-2) / 2 - jnp.log(_WIDE_SCALE), where=rough.included)
    log_mixture = jnp.logaddexp(jnp.log1p(-_WIDE_SHARE), jnp.log(_WIDE_SHARE) + log_wide)
    if is_selecting:
        own = Tangent(at.residuals(centre) - tangent.slope @ centre, tangent.slope)
    else:
        own = linearised(at.residuals, centre)
    own = _unless_wild(own, tangent, centre).flattened(_SECOND_FLATTENING)
    refined = integrate(with_copy, own)
    log_ratio = log_marginal(refined, own) - log_marginal(near, fixed)

    def log_weight(coefficients: Array) -> Array:
        error = jnp.sum(own.at(coefficients) ** 2 - at.residuals(coefficients) ** 2) / 2
        return error - tilt.at(coefficients)

    mean, deviation = refined.mean_and_deviation(for_second)
    deviation = jnp.where(is_given, first - mean, deviation)
    chosen, factor = stationarity.one_of_pair(mean, deviation, log_weight, transition, coins[1])
    return log_marginal(rough, fixed) + log_ratio + tilt.intercept, factor * jnp.exp(-log_mixture), chosen


def _unless_wild(newer: Tangent, older: Tangent, point: Array) -> Tangent:
    """Keep the older tangent at a point so explosive that the newer one's sums would lose all digits."""
    is_tame = jnp.sum(newer.at(point) ** 2) < _WILD * (jnp.sum(older.at(point) ** 2) + _WILD)
    return Tangent(*(jnp.where(is_tame, *each) for each in zip(newer, older, strict=True)))
