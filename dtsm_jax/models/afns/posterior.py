"""The AFNS posterior in unconstrained coordinates, with the factors integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine import steady
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.models.afns import coordinates
from dtsm_jax.models.afns.design import Design
from dtsm_jax.models.afns.prior import Prior
from dtsm_jax.support.arrays import Scalar

_SMALLEST_ERROR = 1e-5
"""Below a thousandth of a basis point, the collapsed likelihood loses its digits."""


class Posterior(NamedTuple):
    """The data and the prior. Its switches let one compiled function serve for every search and sampler."""

    design: Design
    prior: Prior
    n_dates: Scalar
    """How many of the first dates count."""
    prior_power: Scalar = np.float64(1)
    jacobian_power: Scalar = np.float64(1)

    def log_density(self, position: Float[Array, " dim"]) -> tuple[Array, dict[str, Array]]:
        """Return the log density and the named parameters."""
        design = self.design
        params, log_jacobian = coordinates.to_params(position, design.layout)
        value = (
            steady.log_likelihood(
                design.state_space(params), design.observations, design.schedule, self.n_dates
            )
            + self.prior_power * self.prior.log_prob(params, design.layout)
            + self.jacobian_power * log_jacobian
        )
        is_allowed = is_stationary(jax.lax.stop_gradient(params["transition"]))
        is_allowed &= jnp.isfinite(value) & (params["sigma_e"].min() > _SMALLEST_ERROR)
        return jnp.where(is_allowed, value, -jnp.inf), params


def density(
    posterior: Posterior, position: Array, included: Array, noise: Array
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the log density in the form that the default sampler takes."""
    value, params = posterior.log_density(position)
    return value, jnp.ones(()), params
