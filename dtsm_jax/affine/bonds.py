"""Bond prices in any Gaussian affine model (Bauer 2016, appendix B)."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.checks import axes_of, finite_array
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import matvec


class ShortRate(NamedTuple):
    """The one-period rate δ₀ + δ₁'X."""

    intercept: Scalar
    slope: Float[Array, " factor"]


class Loadings(NamedTuple):
    """Rates that are affine in the factors: A + B X."""

    intercept: Float[Numeric, " maturity"]
    slope: Float[Numeric, "maturity factor"]

    def at(self, factors: Float[Array, "*date factor"]) -> Float[Numeric, "*date maturity"]:
        """Return the rates at the given values of the factors."""
        return self.intercept + factors @ self.slope.T


class AffineModel(NamedTuple):
    """What one draw of any model reduces to. With a path of the factors, it gives every result."""

    short_rate: ShortRate
    q: VAR
    p: VAR
    sigma: Float[Array, "factor factor"]
    """The lower Cholesky factor of the shocks' covariance."""


def bond_loadings(
    short_rate: ShortRate,
    dynamics: VAR,
    sigma: Float[Array, "factor factor"],
    horizon: int,
    periods_per_year: float = 12,
) -> Loadings:
    """Return the loadings of n times the n-period yield, for n = 0, ..., horizon.

    That is minus the log price, times 100 · periods_per_year. From a(0) = 0 and b(0) = 0,

        a(n+1) = a(n) + δ₀ + μ'b(n) − ½ b(n)'ΣΣ'b(n) / (100 · periods_per_year)
        b(n+1) = δ₁ + Φ'b(n)

    Q dynamics give market prices. P dynamics give the prices that risk-neutral investors would pay.
    """
    require_float64(short_rate, dynamics, sigma)

    def step(bond: Loadings, _: None) -> tuple[Loadings, Loadings]:
        drift = jnp.sum(dynamics.intercept * bond.slope)
        convexity = jnp.sum(matvec(sigma.T, bond.slope) ** 2) / (200 * periods_per_year)
        longer = Loadings(
            bond.intercept + short_rate.intercept + drift - convexity,
            short_rate.slope + matvec(dynamics.transition.T, bond.slope),
        )
        return longer, bond

    matured = Loadings(jnp.zeros(()), jnp.zeros(len(short_rate.slope)))
    return jax.lax.scan(step, matured, length=horizon + 1)[1]


def yield_loadings(
    short_rate: ShortRate,
    dynamics: VAR,
    sigma: Float[Array, "factor factor"],
    periods: Sequence[int],
    periods_per_year: float = 12,
) -> Loadings:
    """Return the loadings of the zero-coupon yields that mature in the given numbers of periods."""
    index = checked_periods(periods)
    bonds = bond_loadings(short_rate, dynamics, sigma, int(index.max()), periods_per_year)
    return Loadings(bonds.intercept[index] / index, bonds.slope[index] / index[:, None])


def checked_periods(periods: Sequence[int], longest: float = np.inf) -> np.ndarray:
    """Return maturities as whole numbers of periods, provided that they are."""
    given = finite_array("periods", np.asarray(periods) if axes_of(periods) else periods)
    if given.ndim != 1 or not given.size or (given < 1).any() or (given % 1).any():
        raise InputError(
            f"periods must list whole numbers of at least 1, such as [12, 120], not {periods!r}."
        )
    if given.max() > longest:
        raise InputError(f"The forward rates cover {longest} periods, not {given.max():g}. Raise horizon.")
    return given.astype(int)
