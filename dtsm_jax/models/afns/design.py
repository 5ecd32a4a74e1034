"""The AFNS model in state-space form (Chib and Kang 2016, sections 3 and 4.1)."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine import steady
from dtsm_jax.affine.bonds import AffineModel, Loadings, ShortRate, yield_loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.affine.kalman import Gaussian, StateSpace, stationary_state
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.small import cholesky, matvec

N_LATENT = 3


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The sizes that compiled code depends on."""

    periods: tuple[int, ...]
    periods_per_year: int
    n_macro: int
    is_diagonal: bool
    are_dates_independent: bool = False
    """Filter each date by itself, as for dates that are not one period apart."""

    @property
    def size(self) -> int:
        """The number of factors."""
        return N_LATENT + self.n_macro

    @property
    def is_free(self) -> np.ndarray:
        """Which entries of G are parameters."""
        return np.eye(self.size, dtype=bool) | (not self.is_diagonal)


class Design(NamedTuple):
    """The yields and then the demeaned macro series, with the short rate's mean δ."""

    layout: Layout
    observations: Float[Numeric, "date series"]
    schedule: steady.Schedule
    mean_short_rate: Scalar

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the common record. Macro factors move yields only through the latent ones' P dynamics."""
        size, kappa, transition = self.layout.size, params["kappa"], jnp.asarray(params["transition"])
        sigma, decay = params["shock_sd"][:, None] * cholesky(params["shock_corr"]), jnp.exp(-kappa)
        unit = np.eye(size)
        pricing = jnp.stack([unit[0], decay * (unit[1] + kappa * unit[2]), decay * unit[2]])
        q = VAR(
            -matvec(sigma[:, :N_LATENT], params["lambda0"]), jnp.concatenate([pricing, transition[N_LATENT:]])
        )
        return AffineModel(
            ShortRate(self.mean_short_rate, jnp.asarray(unit[0] + unit[1])),
            q,
            VAR(jnp.zeros(size), transition),
            sigma,
        )

    def state_space(self, params: Mapping[str, Array]) -> StateSpace:
        """Return the state-space form, started from the stationary distribution."""
        (short_rate, q, p, sigma), layout, latent = self.affine_model(params), self.layout, slice(N_LATENT)
        yields = yield_loadings(
            ShortRate(short_rate.intercept, short_rate.slope[latent]),
            VAR(q.intercept[latent], q.transition[latent, latent]),
            sigma[latent, latent],
            layout.periods,
            layout.periods_per_year,
        )
        more = (0, layout.n_macro)
        slope = jnp.concatenate([jnp.pad(yields.slope, ((0, 0), more)), jnp.eye(layout.size)[N_LATENT:]])
        shocks = params["shock_sd"][:, None] * params["shock_corr"] * params["shock_sd"]
        initial = Gaussian(p.intercept, stationary_state(p, shocks).covariance)
        if layout.are_dates_independent:
            p, shocks = VAR(p.intercept, 0 * p.transition), initial.covariance
        return StateSpace(
            p,
            shocks,
            Loadings(jnp.pad(yields.intercept, more), slope),
            jnp.pad(params["sigma_e"] ** 2, more),
            initial,
        )


def build_design(layout: Layout, observations: np.ndarray, mean_short_rate: Scalar) -> Design:
    """Return the design, with the schedule that suits its missing values."""
    return Design(
        layout,
        observations,
        steady.schedule(observations, layout.size, layout.n_macro),
        np.float64(mean_short_rate),
    )
