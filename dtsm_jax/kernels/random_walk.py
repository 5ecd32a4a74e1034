"""Metropolis steps with a Student-t random walk (Bauer 2011, appendix C), and their scaling."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import random_walk
from blackjax.mcmc.random_walk import RWInfo, RWState
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from dtsm_jax.kernels.tailored import LogDensity, StudentT, init
from dtsm_jax.support.precision import require_float64

__all__ = ["as_top_level_api", "build_kernel", "init", "tune"]

_TARGET_RATE = 0.35


def build_kernel(df: int = 4) -> Callable[..., tuple[RWState, RWInfo]]:
    """Return the kernel.

    A number or a vector as `scale` gives independent innovations, and a zero in it holds a coordinate still.
    A lower-triangular matrix gives a multivariate Student-t.
    """
    additive_step = random_walk.build_additive_step()

    def kernel(
        rng_key: PRNGKeyArray, state: RWState, logdensity_fn: LogDensity, scale: ArrayLike
    ) -> tuple[RWState, RWInfo]:
        require_float64(state, scale)

        def innovation(key: PRNGKeyArray, position: Array) -> Array:
            if jnp.ndim(scale) == 2:
                return StudentT(jnp.zeros_like(position), jnp.asarray(scale), df).sample(key)
            normal = jax.random.normal(key, (df + 1, *jnp.shape(position)))
            return jnp.asarray(scale) * normal[0] * jax.lax.rsqrt(jnp.mean(normal[1:] ** 2, axis=0))

        return additive_step(rng_key, state, logdensity_fn, innovation)

    return kernel


def as_top_level_api(logdensity_fn: LogDensity, scale: ArrayLike, df: int = 4) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed target and scale."""
    step = functools.partial(build_kernel(df), logdensity_fn=logdensity_fn, scale=scale)
    return SamplingAlgorithm(lambda position, rng_key=None: init(position, logdensity_fn), step)


def tune(scale: ArrayLike, is_accepted: ArrayLike, gain: ArrayLike) -> Array:
    """Return a scale nudged toward accepting 35% of steps. Let `gain` fall to zero by the end of warm-up."""
    return jnp.asarray(scale) * jnp.exp(gain * (jnp.asarray(is_accepted) - _TARGET_RATE))
