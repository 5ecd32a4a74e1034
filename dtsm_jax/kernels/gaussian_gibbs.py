"""The Gibbs step for the included coefficients of a Gaussian regression (Bauer 2016, C.2 and D.1).

A draw that breaks the constraint is rejected. That is a Metropolis-Hastings step whose proposal is the
unconstrained conditional, so it leaves the truncated posterior invariant.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from dtsm_jax.kernels import regression as shared
from dtsm_jax.kernels._top_level import algorithm
from dtsm_jax.kernels.regression import Constraint, Regression, SelectionInfo, SelectionState
from dtsm_jax.support.precision import require_float64

__all__ = ["as_top_level_api", "build_kernel", "init"]


def init(coefficients: Float[ArrayLike, " element"], included: ArrayLike | None = None) -> SelectionState:
    """Return a state. By default every coefficient is included."""
    return shared.init(coefficients, jnp.ones(jnp.shape(coefficients)) if included is None else included)


def build_kernel() -> Callable[..., tuple[SelectionState, SelectionInfo]]:
    """Return the kernel. It sets excluded coefficients to zero and never changes the indicators."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: SelectionState,
        regression: Regression,
        prior_variance: Float[Array, " element"],
        constraint: Constraint = shared.admit_all,
    ) -> tuple[SelectionState, SelectionInfo]:
        require_float64(state, regression)
        posterior = shared.conditional(regression, prior_variance, state.included)
        mean, deviation = posterior.mean_and_deviation(jax.random.normal(rng_key, state.included.shape))
        is_accepted = constraint(mean + deviation)
        coefficients = jnp.where(is_accepted, mean + deviation, state.coefficients)
        return SelectionState(coefficients, state.included), SelectionInfo(is_accepted, jnp.zeros((), int))

    return kernel


def as_top_level_api(
    regression: Regression,
    prior_variance: Float[Array, " element"],
    constraint: Constraint = shared.admit_all,
) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed regression."""
    return algorithm(
        init, build_kernel(), regression=regression, prior_variance=prior_variance, constraint=constraint
    )
