"""The futures model in state-space form (Bauer 2011, section 2.1 and appendices B and E)."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtsm_jax.affine import steady
from dtsm_jax.affine.bonds import AffineModel, Loadings, ShortRate
from dtsm_jax.affine.dynamics import VAR, is_stationary
from dtsm_jax.affine.kalman import Gaussian, StateSpace
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.small import matmul, matvec

N_FACTORS = 3

_INITIAL_VARIANCE = 100.0
"""There may be no stationary distribution, so each factor starts from a wide normal around zero."""
_ROOT_TOLERANCE = 1e-9


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Quarter:
    """How many of the model's days make a quarter."""

    days: int


class Design(NamedTuple):
    """The rates, and the first day of the quarter that each contract covers, counted from the date."""

    quarter: Quarter
    observations: Float[Numeric, "date contract"]
    schedule: steady.Schedule
    first_days: Numeric
    """By contract, or by phase and contract if the day in the quarter varies."""
    phases: Numeric | None

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the common record. Here the risk prices are per unit of shock: Φ = Φ^Q + Σ λ₁."""
        sigma, q = params["sigma"], VAR(jnp.zeros(N_FACTORS), q_transition(params["rho"]))
        p = VAR(matvec(sigma, params["lambda0"]), q.transition + matmul(sigma, params["lambda1"]))
        return AffineModel(ShortRate(jnp.zeros(()), jnp.array([1.0, 1.0, 0.0])), q, p, sigma)

    def state_space(self, params: Mapping[str, Array]) -> StateSpace:
        """Return the state-space form."""
        slope = contract_loadings(params["rho"], self.first_days, self.quarter.days)
        return StateSpace(
            self.affine_model(params).p,
            matmul(params["sigma"], params["sigma"].T),
            Loadings(jnp.zeros(slope.shape[:-1]), slope),
            jnp.full(slope.shape[-2], params["sigma_e"] ** 2),
            Gaussian(jnp.zeros(N_FACTORS), _INITIAL_VARIANCE * jnp.eye(N_FACTORS)),
            self.phases,
        )


def q_transition(rho: Array) -> Float[Array, "3 3"]:
    """Return Φ^Q of equation 23."""
    return np.diag([1.0, 0, 0]) + rho * np.diag([0.0, 1, 1]) + (1 - rho) * np.diag([0.0, 1], k=1)


def contract_loadings(rho: Array, first_days: Numeric, n_days: int) -> Float[Array, "*contract 3"]:
    """Return the mean over a quarter's days n of equation 24's loadings, (1, ρⁿ, n (1 − ρ) ρⁿ⁻¹)."""
    days, log_rho = np.arange(n_days), jnp.log(rho)
    within, at_start = jnp.exp(days * log_rho), jnp.exp(first_days * log_rho)
    hump = (1 - rho) / rho * (first_days * within.mean() + (days * within).mean())
    return jnp.stack([jnp.ones_like(at_start), at_start * within.mean(), at_start * hump], axis=-1)


def is_admissible(transition: Float[Array, "3 3"]) -> Bool[Array, ""]:
    """Return whether no root exceeds one. Many restrictions leave a root of exactly one."""
    return is_stationary(transition / (1 + _ROOT_TOLERANCE))
