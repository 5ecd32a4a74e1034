"""The independence proposal of the default sampler, as a product of three conditionals.

1. A few *curved* coordinates come from a mixture of Student-t's, which can follow a bent or cut-off ridge.
2. The indicators come one by one, from logistic regressions on those coordinates and on each other.
3. The other coordinates come from a Student-t whose centre is quadratic in the curved coordinates and
   linear in the indicators.

Each part sometimes draws from a much wider version of itself, which bounds the weight of a missed region.
"""

from types import ModuleType
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from dtsm_jax.inference.choosing import Chooser
from dtsm_jax.support.arrays import Either, Numeric, Scalar
from dtsm_jax.support.small import lower_inverse, matvec

MIXTURE_DF = 8
"""Degrees of freedom are even, so that a chi-squared draw is a sum of exponentials."""
_CONDITIONAL_DF = 40
_WIDE_SHARE = 0.02
_WIDE_DF = 6
_WIDE_SCALE = 1.5
_FEATURE_LIMIT = 5.0
"""Regressions see standardised coordinates cut to this size, so that they never extrapolate far."""


class Mixture(NamedTuple):
    """Student-t components, each with a lower-triangular scale."""

    shares: Float[np.ndarray, " component"]
    centres: Float[np.ndarray, "component curved"]
    roots: Float[np.ndarray, "component curved curved"]


class Proposal(NamedTuple):
    """A joint density of continuous coordinates and indicators."""

    centre: Float[np.ndarray, " curved"]
    root: Float[np.ndarray, "curved curved"]
    """With `centre`, standardises the curved coordinates."""
    mixture: Mixture
    indicators: Chooser
    slopes: Float[np.ndarray, "rest regressor"]
    rest_root: Float[np.ndarray, "rest rest"]


class Proposed(NamedTuple, Generic[Either]):
    """Draws from a proposal."""

    position: Float[Either, "draw dim"]
    included: Bool[Either, "draw element"]
    log_density: Float[Either, " draw"]
    log_curved: Float[Either, " draw"]
    """The part of the log density that is due to the curved coordinates."""
    log_indicators: Float[Either, " draw"]


def features(
    standardised: Float[Either, "draw curved"], xp: ModuleType = np
) -> Float[Either, "draw feature"]:
    """Return a constant, the coordinates, and their squares and products."""
    cut = xp.clip(standardised, -_FEATURE_LIMIT, _FEATURE_LIMIT)
    rows, columns = np.tril_indices(cut.shape[1])
    return xp.concatenate([xp.ones((len(cut), 1)), cut, cut[:, rows] * cut[:, columns]], axis=1)


def log_student(squared_distance: Scalar, size: int, df: float, xp: ModuleType = np) -> Numeric:
    """Return the log density of a standard Student-t in `size` dimensions."""
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)
    return constant - (df + size) / 2 * xp.log(1 + squared_distance / df)


def n_uniforms(n_indicators: int) -> int:
    """Return how many uniform numbers one draw takes, besides a normal one for each coordinate."""
    return 3 + (MIXTURE_DF + _CONDITIONAL_DF) // 2 + n_indicators


def propose(
    proposal: Proposal, normal: Float[Array, "draw dim"], uniform: Float[Array, "draw uniform"]
) -> Proposed[Array]:
    """Turn random numbers into draws, with their log density."""
    n_curved = len(proposal.centre)
    for_curved, for_rest, for_indicators = jnp.split(
        uniform, np.cumsum([1 + MIXTURE_DF // 2, 1 + _CONDITIONAL_DF // 2]), axis=1
    )
    standardised, log_curved = _draw_mixture(proposal.mixture, normal[:, :n_curved], for_curved)
    terms = features(standardised, jnp)
    included, log_indicators = proposal.indicators.draw(standardised, for_indicators)
    residual, log_rest = _draw_residual(normal[:, n_curved:], for_rest)

    curved = proposal.centre + standardised @ proposal.root.T
    rest = jnp.concatenate([terms, included], axis=1) @ proposal.slopes.T + residual @ proposal.rest_root.T
    return Proposed(
        jnp.concatenate([curved, rest], axis=1),
        included,
        log_curved + log_indicators + log_rest - _log_scale(proposal),
        log_curved,
        log_indicators,
    )


def log_density(
    proposal: Proposal, position: Float[Array, "draw dim"], included: Bool[Array, "draw element"]
) -> Float[Array, " draw"]:
    """Return the log density at given points."""
    curved, rest = jnp.split(position, [len(proposal.centre)], axis=1)
    standardised = (curved - proposal.centre) @ lower_inverse(proposal.root).T
    terms = features(standardised, jnp)
    centre = jnp.concatenate([terms, included], axis=1) @ proposal.slopes.T
    return (
        _log_mixture(proposal.mixture, standardised)
        + proposal.indicators.log_prob(standardised, included)
        + _log_residual((rest - centre) @ lower_inverse(proposal.rest_root).T)
        - _log_scale(proposal)
    )


def _log_scale(proposal: Proposal) -> Array:
    return jnp.log(jnp.diag(proposal.root)).sum() + jnp.log(jnp.diag(proposal.rest_root)).sum()


def _stretch(uniform: Float[Array, "draw half_df"]) -> Float[Array, "draw 1"]:
    """Return √(df / χ²), which turns a normal draw into a Student-t one."""
    return jax.lax.rsqrt(-jnp.log(uniform.prod(axis=1, keepdims=True)) / uniform.shape[1])


def _draw_mixture(mixture: Mixture, normal: Array, uniform: Array) -> tuple[Array, Array]:
    component = jnp.sum(uniform[:, :1] > jnp.cumsum(mixture.shares)[:-1], axis=1)
    offsets = jax.vmap(matvec)(mixture.roots[component], normal)
    draws = mixture.centres[component] + _stretch(uniform[:, 1:]) * offsets
    return draws, _log_mixture(mixture, draws)


def _log_mixture(mixture: Mixture, draws: Array) -> Array:
    inverses, size = jax.vmap(lower_inverse)(mixture.roots), draws.shape[1]
    whitened = jnp.asarray(
        sum(inverses[:, :, k, None] * (draws[:, k] - mixture.centres[:, k, None, None]) for k in range(size))
    )
    heights = mixture.shares * jnp.diagonal(inverses, axis1=1, axis2=2).prod(axis=1)
    nearness = jax.lax.rsqrt(1 + sum(whitened[:, k] ** 2 for k in range(size)) / MIXTURE_DF)
    return jnp.log(heights @ nearness ** (MIXTURE_DF + size)) + log_student(0.0, size, MIXTURE_DF)


def _draw_residual(normal: Array, uniform: Array) -> tuple[Array, Array]:
    wide = _WIDE_SCALE * _stretch(uniform[:, 1 : 1 + _WIDE_DF // 2])
    draws = normal * jnp.where(uniform[:, :1] < _WIDE_SHARE, wide, _stretch(uniform[:, 1:]))
    return draws, _log_residual(draws)


def _log_residual(draws: Array) -> Array:
    distance, size = jnp.sum(draws**2, axis=1), draws.shape[1]
    log_wide = log_student(distance / _WIDE_SCALE**2, size, _WIDE_DF, jnp) - size * np.log(_WIDE_SCALE)
    log_narrow = log_student(distance, size, _CONDITIONAL_DF, jnp)
    return jnp.logaddexp(np.log(_WIDE_SHARE) + log_wide, np.log1p(-_WIDE_SHARE) + log_narrow)
