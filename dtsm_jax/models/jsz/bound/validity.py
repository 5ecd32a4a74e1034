"""A gauge of the forward formula's error, and a prior that can keep it small.

The formula takes the shadow rate's whole convexity off each forward rate, where the bound removes a part of
it. That hardly matters at the volatilities that rates have. But the likelihood can peak at shocks two or
three times their realised size, where the formula misprices the ten-year yield by half a percentage point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.bound import Forwards, positive_part
from dtsm_jax.support.arrays import Scalar

_YEARS = 10
_FADING = 0.1
"""Past the limit the prior is normal, with this share of the limit as its standard deviation."""


class Limit(NamedTuple):
    """The largest error that the prior leaves alone, in percent, and the bound on the first date."""

    most: Scalar
    bound: Scalar

    def gauge(self, forwards: Forwards, sigma: Array, periods_per_year: Scalar) -> Float[Array, ""]:
        """Return the first-order error in the longest yield up to ten years, if forward rates are zero."""
        count = len(forwards.sd)
        convexities = jnp.sum((np.tri(count, k=-1) @ forwards.slope @ sigma) ** 2, axis=1) / (
            200 * periods_per_year
        )
        chances = positive_part(jnp.zeros(count) - self.bound, forwards.sd)[1]
        return jnp.mean(
            convexities * chances * (1 - chances), where=np.arange(count) < _YEARS * periods_per_year
        )

    def log_prior(self, gauge: Array) -> Float[Array, ""]:
        """Return the term that it adds to the log prior density: zero within the limit."""
        return -((jnp.maximum(gauge / self.most - 1, 0) / _FADING) ** 2) / 2
