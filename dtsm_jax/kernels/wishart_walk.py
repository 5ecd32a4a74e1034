"""Metropolis-Hastings for a covariance matrix, with an inverse-Wishart proposal centred on it.

See Bauer (2011, appendix C; 2015, section 2.5.4). The target is a density of the matrix's distinct entries.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import random_walk
from blackjax.mcmc.random_walk import RWInfo, RWState
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from dtsm_jax.kernels.tailored import LogDensity, init
from dtsm_jax.support.precision import require_float64

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel() -> Callable[..., tuple[RWState, RWInfo]]:
    """Return the kernel.

    `scale` is the standard deviation of a variance's relative move; `random_walk.tune` sets it.
    """
    metropolis_hastings = random_walk.build_rmh()

    def kernel(
        rng_key: PRNGKeyArray, state: RWState, logdensity_fn: LogDensity, scale: ArrayLike
    ) -> tuple[RWState, RWInfo]:
        require_float64(state, scale)
        size = len(state.position)
        df = size + 3 + 2 / jnp.asarray(scale) ** 2

        def propose(key: PRNGKeyArray, mean: Array) -> Array:
            normal_key, gamma_key = jax.random.split(key)
            diagonal = jnp.sqrt(2 * jax.random.gamma(gamma_key, (df - jnp.arange(size)) / 2))
            bartlett = jnp.tril(jax.random.normal(normal_key, mean.shape), -1) + jnp.diag(diagonal)
            root = jnp.linalg.solve(bartlett, jnp.linalg.cholesky(mean).T)
            return (df - size - 1) * root.T @ root

        def log_proposal(origin: RWState, destination: RWState) -> Array:
            return _log_inverse_wishart(destination.position, df, (df - size - 1) * origin.position)

        return metropolis_hastings(rng_key, state, logdensity_fn, propose, log_proposal)

    return kernel


def as_top_level_api(logdensity_fn: LogDensity, scale: ArrayLike) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed target and scale."""
    step = functools.partial(build_kernel(), logdensity_fn=logdensity_fn, scale=scale)
    return SamplingAlgorithm(lambda position, rng_key=None: init(position, logdensity_fn), step)


def _log_inverse_wishart(value: Array, df: Array, scale: Array) -> Array:
    """Return the log density, less a constant that depends on df alone."""
    log_scale, log_value = (jnp.linalg.slogdet(each)[1] for each in (scale, value))
    return (
        df * log_scale - (df + len(value) + 1) * log_value - jnp.trace(jnp.linalg.solve(value, scale))
    ) / 2
