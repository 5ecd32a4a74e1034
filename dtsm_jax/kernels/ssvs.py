"""Stochastic search variable selection (George and McCulloch 1993; Bauer 2016, E.2).

An excluded coefficient has a narrow normal prior, the spike, in place of a point mass. It is therefore
small but not zero, and the posterior differs a little from that of the other selection kernels.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.kernels import gaussian_gibbs
from dtsm_jax.kernels import regression as shared
from dtsm_jax.kernels._top_level import algorithm
from dtsm_jax.kernels.regression import Constraint, LogModelPrior, Regression, SelectionInfo, SelectionState

__all__ = ["as_top_level_api", "build_kernel", "init"]

init = shared.init


def build_kernel() -> Callable[..., tuple[SelectionState, SelectionInfo]]:
    """Return the kernel. It draws all coefficients at once, then the indicators in random order."""
    draw_all = gaussian_gibbs.build_kernel()

    def kernel(
        rng_key: PRNGKeyArray,
        state: SelectionState,
        regression: Regression,
        prior_variance: Float[Array, " element"],
        spike_variance: Float[Array, " element"],
        log_model_prior: LogModelPrior = shared.uniform_model_prior,
        constraint: Constraint = shared.admit_all,
    ) -> tuple[SelectionState, SelectionInfo]:
        gibbs_key, *keys = jax.random.split(rng_key, 3)
        variance = jnp.where(state.included, prior_variance, spike_variance)
        drawn, info = draw_all(
            gibbs_key, gaussian_gibbs.init(state.coefficients), regression, variance, constraint
        )

        log_slab = norm.logpdf(drawn.coefficients, 0.0, jnp.sqrt(prior_variance))
        log_spike = norm.logpdf(drawn.coefficients, 0.0, jnp.sqrt(spike_variance))
        included = shared.draw_indicators(
            keys, state.included, lambda _, index: log_slab[index] - log_spike[index], log_model_prior
        )
        following = SelectionState(drawn.coefficients, included)
        return following, SelectionInfo(info.is_accepted, jnp.sum(included != state.included))

    return kernel


def as_top_level_api(
    regression: Regression,
    prior_variance: Float[Array, " element"],
    spike_variance: Float[Array, " element"],
    log_model_prior: LogModelPrior = shared.uniform_model_prior,
    constraint: Constraint = shared.admit_all,
) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed regression."""
    return algorithm(
        functools.partial(init, log_model_prior=log_model_prior),
        build_kernel(),
        regression=regression,
        prior_variance=prior_variance,
        spike_variance=spike_variance,
        log_model_prior=log_model_prior,
        constraint=constraint,
    )
