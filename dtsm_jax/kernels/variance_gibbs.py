"""The Gibbs step for the variance of normal errors under an inverse-gamma prior (Bauer 2016, D.4)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from dtsm_jax.kernels._top_level import algorithm
from dtsm_jax.support.precision import require_float64

__all__ = ["VarianceInfo", "VarianceState", "as_top_level_api", "build_kernel", "init"]


class VarianceState(NamedTuple):
    """One variance, or an array of independent ones."""

    variance: Array


class VarianceInfo(NamedTuple):
    """The inverse-gamma conditional that the variance came from."""

    shape: Array
    scale: Array


def init(variance: ArrayLike) -> VarianceState:
    """Return a state."""
    require_float64(variance)
    return VarianceState(jnp.asarray(variance, dtype=float))


def build_kernel() -> Callable[..., tuple[VarianceState, VarianceInfo]]:
    """Return the kernel. A prior shape and scale of zero give the diffuse prior 1 / σ²."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: VarianceState,
        sum_of_squares: ArrayLike,
        n_errors: ArrayLike,
        prior_shape: ArrayLike = 0.0,
        prior_scale: ArrayLike = 0.0,
    ) -> tuple[VarianceState, VarianceInfo]:
        require_float64(state, sum_of_squares)
        shape = jnp.asarray(n_errors) / 2 + prior_shape
        scale = jnp.asarray(sum_of_squares) / 2 + prior_scale
        size = jnp.broadcast_shapes(state.variance.shape, shape.shape, scale.shape)
        variance = scale / jax.random.gamma(rng_key, shape, size)
        return VarianceState(variance), VarianceInfo(shape, scale)

    return kernel


def as_top_level_api(
    sum_of_squares: ArrayLike, n_errors: ArrayLike, prior_shape: ArrayLike = 0.0, prior_scale: ArrayLike = 0.0
) -> SamplingAlgorithm:
    """Return `init` and `step` for fixed residuals. One starting value may serve for all variances."""

    def init_each(variance: ArrayLike) -> VarianceState:
        given = sum_of_squares, n_errors, prior_shape, prior_scale
        return VarianceState(jnp.broadcast_arrays(init(variance).variance, *given)[0])

    return algorithm(
        init_each,
        build_kernel(),
        sum_of_squares=sum_of_squares,
        n_errors=n_errors,
        prior_shape=prior_shape,
        prior_scale=prior_scale,
    )
