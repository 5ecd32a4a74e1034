"""The steps of Bauer (2015, section 2.5): tailored for k_inf, and random walks for φ and Σ."""

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.core.priors import log_cholesky_jacobian
from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.kernels import random_walk, tailored, wishart_walk
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.small import cholesky, lower_inverse

_PROBES = np.array([-0.01, 0.0, 0.01])


def step(
    key: PRNGKeyArray,
    current: RWState,
    log_density: tailored.LogDensity,
    reference: Float[Numeric, "factor factor"],
    root: Float[Array, "factor factor"],
    scales: Float[Array, " 2"],
    gain: Array,
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the next position, the tuned scales, and which steps moved.

    The position holds the coordinates of φ, then k_inf, then those of Σ. `root` shapes the walk of φ.
    """
    size, (drift_key, root_key, sigma_key), (position, value) = len(root), jax.random.split(key, 3), current

    def of_drift(k_inf: Array) -> Array:
        return log_density(position.at[size].set(k_inf[0]))

    # The log density is a parabola in k_inf, so three points give its mode and curvature.
    low, middle, high = jax.vmap(of_drift)(position[size] + _PROBES[:, None])
    variance = _PROBES[-1] ** 2 / (2 * middle - low - high)
    proposal = tailored.StudentT(
        position[size, None] + variance * (high - low) / (2 * _PROBES[-1]), jnp.sqrt(variance)[None, None]
    )
    (k_inf, value), drift = tailored.build_kernel()(
        drift_key, RWState(position[size, None], value), of_drift, proposal
    )
    position = position.at[size].set(k_inf[0])

    def of_roots(roots: Array) -> Array:
        return log_density(position.at[:size].set(roots))

    (roots, _), walk = random_walk.build_kernel(5)(
        root_key, RWState(position[:size], value), of_roots, scales[0] * root
    )
    position = position.at[:size].set(roots)

    def placed(covariance: Array) -> Array:
        return position.at[size + 1 :].set(
            (lower_inverse(cholesky(covariance)) @ reference)[np.tril_indices(size)]
        )

    def of_covariance(covariance: Array) -> Array:
        sigma, log_jacobian = to_sigma(placed(covariance)[size + 1 :], reference)
        return log_density(placed(covariance)) - log_jacobian - log_cholesky_jacobian(sigma)

    sigma = to_sigma(position[size + 1 :], reference)[0]
    start = wishart_walk.init(sigma @ sigma.T, of_covariance)
    (covariance, _), wishart = wishart_walk.build_kernel()(sigma_key, start, of_covariance, scales[1])
    scales = random_walk.tune(scales, jnp.array([walk.is_accepted, wishart.is_accepted]), gain)
    moved = {"k_inf": drift.is_accepted, "phi_q": walk.is_accepted, "sigma": wishart.is_accepted}
    return jnp.where(wishart.is_accepted, placed(covariance), position), scales, moved
