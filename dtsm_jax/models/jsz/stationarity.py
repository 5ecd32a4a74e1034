"""Draw coefficients that are likely to be stationary, and weigh them for it.

Where a model's conditional mean is explosive, few plain draws survive the prior's cut, and each of those has
a large weight. A real root crosses one where det(I − Φ) is zero. So the regression is tilted by the
exponential of a linear form in that determinant, just enough to put its mean there, and the weight undoes the
tilt.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from dtsm_jax.affine.dynamics import is_stationary, unit_root_gap
from dtsm_jax.kernels.regression import Conditional

Transition = Callable[[Array], Array]
"""Maps coefficients to Φ."""

_FURTHEST = 8.0
"""The mean moves by at most so many standard deviations."""


class Tilt(NamedTuple):
    """A linear term to add to a log density."""

    intercept: Float[Array, ""]
    slope: Float[Array, " coefficient"]

    def at(self, coefficients: Array) -> Float[Array, ""]:
        """Return the term."""
        return self.intercept + jnp.sum(self.slope * coefficients)


def tilted(normal: Conditional, transition: Transition) -> tuple[Conditional, Tilt]:
    """Return the normal after its tilt, which is zero if its mean is on the stationary side."""
    mean = normal.mean
    at_mean, pull_back = jax.vjp(transition, mean)
    gap, by_entry = unit_root_gap(at_mean)
    (slope,) = pull_back(by_entry)
    direction = normal.whitened(slope)
    sd = jnp.sqrt(jnp.sum(direction**2) + 1e-300)
    size = jnp.where(sd > 1e-100, jnp.clip(-gap / sd, 0, _FURTHEST) / sd, 0.0)
    moved = normal._replace(whitened_mean=normal.whitened_mean + size * direction)
    return moved, Tilt(size * (gap - jnp.sum(slope * mean)), size * slope)


def one_of_pair(
    mean: Array, deviation: Array, log_weight: Callable[[Array], Array], transition: Transition, noise: Array
) -> tuple[Array, Array]:
    """Return a draw or its mirror image, by their weights after the cut, and the mean of those.

    `noise` is standard normal. Minus infinity takes the draw itself.
    """

    def weigh(coefficients: Array) -> Array:
        return jnp.where(is_stationary(transition(coefficients)), jnp.exp(log_weight(coefficients)), 0.0)

    pair = mean + np.array([[1.0], [-1.0]]) * deviation
    weights = jax.vmap(weigh)(pair)
    return jnp.where(ndtr(noise) * weights.sum() <= weights[0], pair[0], pair[1]), weights.mean()
