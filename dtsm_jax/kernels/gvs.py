"""Gibbs variable selection (Dellaportas, Forster and Ntzoufras 2002; Bauer 2016, E.1).

A step draws the included coefficients from their conditional and the others from a pseudo-prior, then each
indicator in turn. The pseudo-prior affects mixing only, and works best near the full model's posterior.
Its draws are fresh in each step, so the state holds zeros for excluded coefficients.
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
    """Return the kernel. The pseudo-prior is independent normal."""
    draw_included = gaussian_gibbs.build_kernel()

    def kernel(
        rng_key: PRNGKeyArray,
        state: SelectionState,
        regression: Regression,
        prior_variance: Float[Array, " element"],
        pseudo_mean: Float[Array, " element"],
        pseudo_variance: Float[Array, " element"],
        log_model_prior: LogModelPrior = shared.uniform_model_prior,
        constraint: Constraint = shared.admit_all,
    ) -> tuple[SelectionState, SelectionInfo]:
        gibbs_key, pseudo_key, *keys = jax.random.split(rng_key, 4)
        size = len(state.included)
        drawn, info = draw_included(gibbs_key, state, regression, prior_variance, constraint)

        pseudo_sd = jnp.sqrt(pseudo_variance)
        spare = pseudo_mean + pseudo_sd * jax.random.normal(pseudo_key, (size,))
        values = jnp.where(state.included, drawn.coefficients, spare)
        log_prior = norm.logpdf(values, 0.0, jnp.sqrt(prior_variance))
        log_prior_ratio = log_prior - norm.logpdf(values, pseudo_mean, pseudo_sd)

        def log_bayes_factor(included: Array, index: Array) -> Array:
            precision, score = shared.single(regression, values * included, index)
            return values[index] * (score - precision * values[index] / 2) + log_prior_ratio[index]

        included = shared.draw_indicators(
            keys, state.included, log_bayes_factor, log_model_prior, lambda each: constraint(values * each)
        )
        following = SelectionState(jnp.where(included, values, 0.0), included)
        return following, SelectionInfo(info.is_accepted, jnp.sum(included != state.included))

    return kernel


def as_top_level_api(
    regression: Regression,
    prior_variance: Float[Array, " element"],
    pseudo_mean: Float[Array, " element"],
    pseudo_variance: Float[Array, " element"],
    log_model_prior: LogModelPrior = shared.uniform_model_prior,
    constraint: Constraint = shared.admit_all,
) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed regression."""
    return algorithm(
        functools.partial(init, log_model_prior=log_model_prior),
        build_kernel(),
        regression=regression,
        prior_variance=prior_variance,
        pseudo_mean=pseudo_mean,
        pseudo_variance=pseudo_variance,
        log_model_prior=log_model_prior,
        constraint=constraint,
    )
