"""The normalisation of Joslin, Singleton and Zhu (2011): factors X = W y that are priced exactly.

The latent state follows x' = k_inf e₁ + K x + shock under Q, and the short rate is its first element.
K is upper bidiagonal with the roots φ on its diagonal. It is the same model as the usual diagonal form,
but stays well conditioned when roots meet or reach one.

`jsz_pricing` is the plain, differentiable statement. `jsz_geometry` and `jsz_intercepts` give the same
numbers in the pieces that samplers need, with lighter loops.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from dtsm_jax.affine.bonds import ShortRate, yield_loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.support import small
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import matmul, matvec

_COUPLING = 0.05
"""The constant above K's diagonal. Any value gives the same model; this one keeps loadings of like size."""
_STRIDE = 6
"""The periods that one pass of a loop covers. XLA fuses them, where a pass costs more than its sums."""


def _latent_transition(phi_q: Array) -> Array:
    return phi_q * jnp.eye(len(phi_q)) + _COUPLING * jnp.eye(len(phi_q), k=1)


def jsz_pricing(
    k_inf: Float[Array, ""],
    phi_q: Float[Array, " factor"],
    sigma: Float[Array, "factor factor"],
    weights: Float[Array, "factor maturity"],
    periods: Sequence[int],
    periods_per_year: float = 12,
) -> tuple[ShortRate, VAR]:
    """Return the short rate and the Q dynamics in terms of X = weights @ (yields at `periods`)."""
    require_float64(k_inf, phi_q, sigma, weights)
    first = jnp.eye(len(phi_q))[0]
    short_rate, latent = ShortRate(jnp.zeros(()), first), VAR(k_inf * first, _latent_transition(phi_q))

    # X = shift + rotation @ x. The rotation does not depend on Σ, and turns Σ into the latent state's.
    rotation = weights @ yield_loadings(short_rate, latent, sigma, periods, periods_per_year).slope
    inverse = small.inverse(rotation)
    shift = weights @ yield_loadings(short_rate, latent, inverse @ sigma, periods, periods_per_year).intercept

    transition = rotation @ latent.transition @ inverse
    intercept = rotation @ latent.intercept + shift - transition @ shift
    return ShortRate(-inverse[0] @ shift, inverse[0]), VAR(intercept, transition)


class Geometry(NamedTuple):
    """Everything that depends on the roots φ alone."""

    phi_q: Float[Array, " factor"]
    slope: Float[Array, "factor maturity"]
    transition: Float[Array, "factor factor"]
    rotation: Float[Array, "factor factor"]
    inverse: Float[Array, "factor factor"]
    drift_loading: Float[Array, " maturity"]
    """The effect of k_inf on each latent yield intercept."""


class Intercepts(NamedTuple):
    """The intercepts of the yields, of the Q dynamics and of the short rate."""

    yields: Float[Array, " maturity"]
    dynamics: Float[Array, " factor"]
    short_rate: Float[Array, ""]


def _over_life(
    phi_q: Array, periods: Numeric, summand: Callable[[list[Array]], Array | int]
) -> tuple[Float[Array, "factor maturity"], Float[Array, " maturity"]]:
    """Return the latent slopes b(n) / n, and the mean of summand(b(j)) over j < n, at each maturity n.

    The loop carries scalars, so that under vmap each update is one contiguous pass over the draws.
    """

    def lengthen(_: Array, bond: tuple) -> tuple:
        slope, total = bond
        inflow = [1.0, *(_COUPLING * b for b in slope[:-1])]
        longer = [phi * b + flow for phi, b, flow in zip(roots, slope, inflow, strict=True)]
        return longer, total + summand(slope)

    def stride(_: Array, bond: tuple) -> tuple:
        return jax.lax.fori_loop(0, _STRIDE, lengthen, bond, unroll=True)

    def reach(maturity: Array, state: tuple) -> tuple:
        bond = jax.lax.fori_loop(0, n_strides[maturity], stride, state[0])
        bond = jax.lax.fori_loop(0, n_steps[maturity], lengthen, bond)
        return bond, state[1].at[:, maturity].set(jnp.stack([*bond[0], bond[1]]))

    roots, zero = list(phi_q), jnp.zeros(())
    n_strides, n_steps = jnp.divmod(jnp.diff(periods, prepend=0), _STRIDE)
    start = ([zero] * len(roots), zero), jnp.zeros((len(roots) + 1, len(periods)))
    means = jax.lax.fori_loop(0, jnp.sum(periods > 0), reach, start)[1] * (1 / jnp.maximum(periods, 1))
    return means[:-1], means[-1]


def jsz_geometry(
    phi_q: Float[Array, " factor"],
    weights: Float[Numeric, "factor maturity"],
    periods: Int[Numeric, " maturity"],
) -> Geometry:
    """Return the loadings that φ fixes.

    `periods` must increase, and may be traced. Zeros at its end are padding, whose loadings are zero.
    """
    slope, drift_loading = _over_life(phi_q, periods, lambda b: b[0])
    rotation = jnp.sum(weights[:, None] * slope, axis=2)
    inverse = small.inverse(rotation)
    transition = matmul(matmul(rotation, _latent_transition(phi_q)), inverse)
    return Geometry(phi_q, matmul(inverse.T, slope), transition, rotation, inverse, drift_loading)


def jsz_intercepts(
    geometry: Geometry,
    sigma: Float[Array, "factor factor"],
    weights: Float[Numeric, "factor maturity"],
    periods: Int[Numeric, " maturity"],
    periods_per_year: Scalar,
) -> tuple[Intercepts, Intercepts]:
    """Return the intercepts at k_inf = 0, and their change for each unit of k_inf."""

    def rotate(latent: Array, drift: Array | float) -> Intercepts:
        shift = jnp.sum(weights * latent, axis=1)
        return Intercepts(
            yields=latent - matvec(geometry.slope.T, shift),
            dynamics=drift + shift - matvec(geometry.transition, shift),
            short_rate=-jnp.sum(geometry.inverse[0] * shift),
        )

    # Summing b b' once for all Σ would save this pass, but would square the rotation's condition number.
    shocks = [list(column) for column in matmul(geometry.inverse, sigma).T]
    _, variance = _over_life(
        geometry.phi_q, periods, lambda b: sum(sum(map(operator.mul, b, shock)) ** 2 for shock in shocks)
    )
    convexity = -variance / (200 * periods_per_year)
    return rotate(convexity, 0.0), rotate(geometry.drift_loading, geometry.rotation[:, 0])
