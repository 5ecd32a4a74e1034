"""Independence Metropolis-Hastings with a tailored Student-t proposal (Chib and Greenberg 1994).

Centre the proposal near the target's mode and scale it by the inverse of the curvature there. Both may
depend on other blocks of a Gibbs sampler, but not on this block's current value.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import random_walk
from blackjax.mcmc.random_walk import RWInfo, RWState
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.kernels._top_level import algorithm
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64

__all__ = ["StudentT", "as_top_level_api", "build_kernel", "init"]

LogDensity = Callable[[Array], Array]


class StudentT(NamedTuple):
    """A multivariate Student-t with scale matrix root @ root.T, where root is lower triangular."""

    centre: Float[Array, " dim"]
    root: Float[Array, "dim dim"]
    df: float = 5.0

    def sample(self, rng_key: PRNGKeyArray) -> Float[Array, " dim"]:
        """Return one draw."""
        normal_key, scale_key = jax.random.split(rng_key)
        stretch = jnp.sqrt(self.df / 2 / jax.random.gamma(scale_key, self.df / 2))
        return self.centre + stretch * self.root @ jax.random.normal(normal_key, self.centre.shape)

    def log_kernel(self, position: Float[Array, " dim"]) -> Float[Array, ""]:
        """Return the log density, less its value at the centre."""
        whitened = solve_triangular(self.root, position - self.centre, lower=True)
        return -(self.df + len(position)) / 2 * jnp.log1p(whitened @ whitened / self.df)


def init(position: Float[Array, " dim"], logdensity_fn: LogDensity) -> RWState:
    """Return a state, which holds the position and its log density."""
    if isinstance(position, Mapping):
        raise InputError("The position must be one array. Flatten it with jax.flatten_util.ravel_pytree.")
    require_float64(position)
    return random_walk.init(jnp.asarray(position, dtype=float), logdensity_fn)


def build_kernel() -> Callable[..., tuple[RWState, RWInfo]]:
    """Return the kernel. A proposal whose log density is NaN or minus infinity is rejected."""
    independence_step = random_walk.build_irmh()

    def kernel(
        rng_key: PRNGKeyArray, state: RWState, logdensity_fn: LogDensity, proposal: StudentT
    ) -> tuple[RWState, RWInfo]:
        require_float64(state, proposal)

        def log_proposal(origin: RWState, destination: RWState) -> Array:
            return proposal.log_kernel(destination.position)

        return independence_step(rng_key, state, logdensity_fn, proposal.sample, log_proposal)

    return kernel


def as_top_level_api(logdensity_fn: LogDensity, proposal: StudentT) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed target and proposal."""
    return algorithm(
        functools.partial(init, logdensity_fn=logdensity_fn),
        build_kernel(),
        logdensity_fn=logdensity_fn,
        proposal=proposal,
    )
