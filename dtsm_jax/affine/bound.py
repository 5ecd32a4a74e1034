"""Rates when the short rate is the larger of a Gaussian shadow rate and a bound (Black 1995).

Each one-period forward rate is the bound plus an option on the Gaussian forward rate (Wu and Xia 2016), and a
yield is the mean of its forwards. That is an approximation to the model's prices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import ShortRate, checked_periods
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import matvec

_LEAST_VARIANCE = 1e-24
"""Stands for zero at the first horizon, so that nothing is divided by it."""
_FURTHEST = 30.0

# The normal tail over exp(−z² / 2), to double precision (Hart and others 1968, number 5666).
_NUMERATOR = (
    *(3.52624965998911e-02, 0.700383064443688, 6.37396220353165, 33.912866078383),
    *(112.079291497871, 221.213596169931, 220.206867912376),
)
_DENOMINATOR = (
    *(8.83883476483184e-02, 1.75566716318264, 16.064177579207, 86.7807322029461),
    *(296.564248779674, 637.333633378831, 793.826512519948, 440.413735824752),
)


class Forwards(NamedTuple):
    """The Gaussian one-period forward rates a + b'X, from today's on."""

    intercept: Float[Numeric, " horizon"]
    slope: Float[Numeric, "horizon factor"]
    sd: Float[Numeric, " horizon"]
    """The standard deviation of the shadow rate that far ahead."""


def forward_loadings(
    short_rate: ShortRate,
    dynamics: VAR,
    sigma: Float[Array, "factor factor"],
    horizon: int,
    periods_per_year: Scalar = 12,
) -> Forwards:
    """Return the forward rates that start 0, ..., horizon − 1 periods ahead, with their convexity terms.

    Q dynamics give market rates. P dynamics give those of risk-neutral investors.
    """
    require_float64(short_rate, dynamics, sigma)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Forwards]:
        slope, bond, variance = state
        convexity = jnp.sum(matvec(sigma.T, bond) ** 2) / (200 * periods_per_year)
        intercept = short_rate.intercept + jnp.sum(dynamics.intercept * bond) - convexity
        wider = variance + jnp.sum(matvec(sigma.T, slope) ** 2)
        return (matvec(dynamics.transition.T, slope), bond + slope, wider), Forwards(
            intercept, slope, jnp.sqrt(variance)
        )

    first = jnp.asarray(short_rate.slope, float)
    return jax.lax.scan(step, (first, 0 * first, jnp.full((), _LEAST_VARIANCE)), length=horizon)[1]


def bounded_forwards(
    forwards: Forwards,
    factors: Float[Array, "*date factor"],
    lower_bound: Scalar,
    covariance: Float[Array, "factor factor"] | None = None,
) -> Float[Array, "*date horizon"]:
    """Return the one-period forward rates under a bound, which is one number or one for each date.

    With a `covariance` they are expectations, over normal factors whose mean is `factors`.
    """
    require_float64(forwards, factors)
    sd, floor = forwards.sd, jnp.asarray(lower_bound)[..., None]
    if covariance is not None:
        sd = jnp.sqrt(sd**2 + jnp.sum(forwards.slope @ covariance * forwards.slope, axis=1))
    gaussian = forwards.intercept + sum(
        factors[..., k, None] * forwards.slope[:, k] for k in range(factors.shape[-1])
    )
    return floor + jnp.maximum(positive_part(gaussian - floor, sd)[0], 0)


def bounded_yields(
    forwards: Forwards,
    factors: Float[Array, "*date factor"],
    lower_bound: Scalar,
    periods: Sequence[int],
    covariance: Float[Array, "factor factor"] | None = None,
) -> Float[Array, "*date maturity"]:
    """Return the means of those rates: the yields that mature in the given numbers of periods."""
    shares = averaging(0, checked_periods(periods, len(forwards.sd)), len(forwards.sd))
    return bounded_forwards(forwards, factors, lower_bound, covariance) @ shares.T


def averaging(starts: np.ndarray | int, ends: np.ndarray, horizon: int) -> Float[np.ndarray, "rate horizon"]:
    """Return each one-period forward's share in the rates from some starts to their ends."""
    near, far = (each[:, None] for each in np.broadcast_arrays(starts, ends))
    return ((near <= np.arange(horizon)) & (np.arange(horizon) < far)) / (far - near)


@jax.custom_jvp
def positive_part(mean: Array, sd: Numeric) -> tuple[Array, Array]:
    """Return E max(Y, 0) and the chance that Y is positive, for a normal Y."""
    return _normal_parts(mean, sd)[:2]


@positive_part.defjvp
def _positive_part_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    (mean, sd), (of_mean, of_sd) = primals, tangents
    value, chance, height = _normal_parts(mean, sd)
    return (value, chance), (chance * of_mean + height * of_sd, height / sd * (of_mean - mean / sd * of_sd))


def _normal_parts(mean: Array, sd: Numeric) -> tuple[Array, Array, Array]:
    """Return those two and the standard density. They share one exponential, which XLA's `erfc` would not."""
    distance = jnp.minimum(jnp.abs(mean) * (1 / sd), _FURTHEST)
    bell = jnp.exp(-(distance**2) / 2)
    height = bell / np.sqrt(2 * np.pi)
    tail = bell * _polynomial(_NUMERATOR, distance) / _polynomial(_DENOMINATOR, distance)
    chance = jnp.where(mean > 0, 1 - tail, tail)
    return mean * chance + sd * height, chance, height


def _polynomial(coefficients: Sequence[float], point: Array) -> Array:
    total = coefficients[0] * point + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * point + coefficient
    return total
