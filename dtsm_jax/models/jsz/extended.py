"""The default sampler's density with surveys, a bound or macro factors, in any combination."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from dtsm_jax.kernels.regression import conditional
from dtsm_jax.models.jsz import stationarity
from dtsm_jax.models.jsz.posterior import Collapsed
from dtsm_jax.models.jsz.slices import FLAT_VARIANCE, Parts, Slice
from dtsm_jax.models.jsz.surveys import density as surveys


def n_noise(parts: Parts) -> int:
    """Return how many standard normals a draw takes: for the coefficients, and for two random choices."""
    return (3 if parts.surveys else 1) * parts.n_coefficients + 2


def density(
    parts: Parts,
    position: Float[Array, " dim"],
    included: Bool[Array, " element"],
    noise: Float[Array, " noise"],
) -> tuple[Array, Array, Collapsed]:
    """Return a smooth log density, an unbiased estimate of the rest, and the draw, as `Target` takes them."""
    at, size = Slice.at(parts, position), len(included)
    normals, coins = (
        noise[:-2].reshape(-1, parts.n_coefficients),
        jnp.where(parts.is_given, -jnp.inf, noise[-2:]),
    )
    if at.macro:
        scores = normals[0, size:]
        normals = normals.at[0, size:].set(jnp.where(parts.is_given, at.macro.scores(scores), scores))
    integrate = _with_surveys if parts.surveys else _integrated
    log_marginal, factor, coefficients = integrate(parts, at, included, normals, coins)

    smooth, draw = at.point.completed(
        at.k_inf, at.k_sd, at.at_zero + log_marginal, coefficients[:size], included
    )
    smooth += (
        at.log_jacobian
        + at.log_prior
        + (at.macro.log_marginal if at.macro else 0)
        + (at.errors.peak if at.errors else 0)
    )
    return smooth, factor, draw._replace(macro=at.equations(coefficients))


def _with_surveys(
    parts: Parts, at: Slice, included: Array, noise: Array, coins: Array
) -> tuple[Array, Array, Array]:
    assert parts.tangent
    assert at.errors
    tangent, modes = parts.tangent.shifted(at.offset), (parts.models.are_several, parts.is_given)
    log_marginal, factor, chosen = surveys.integrated(
        at, at.variances(included), tangent, noise, coins, *modes
    )
    factor *= jnp.exp(at.errors.correction(at.model(chosen)))
    return log_marginal + at.n_scores * jnp.log(FLAT_VARIANCE) / 2, factor, chosen


def _integrated(
    parts: Parts, at: Slice, included: Array, noise: Float[Array, "1 coefficient"], coins: Array
) -> tuple[Array, Array, Array]:
    """Without surveys the regression is exact, and any macro equations matter only to the prior's cut."""
    (for_prices, scores), variance = (
        jnp.split(noise[0], [len(included)]),
        at.variances(included)[: len(included)],
    )

    def transition(prices: Array) -> Array:
        return at.model(jnp.concatenate([prices, scores])).p.transition

    normal, tilt = stationarity.tilted(conditional(at.regression, variance, variance > 0), transition)
    mean, deviation = normal.mean_and_deviation(for_prices)
    deviation = jnp.where(parts.is_given, for_prices - mean, deviation)
    prices, factor = stationarity.one_of_pair(
        mean, deviation, lambda each: -tilt.at(each), transition, coins[1]
    )
    return normal.log_marginal + tilt.intercept, factor, jnp.concatenate([prices, scores])
