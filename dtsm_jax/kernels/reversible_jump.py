"""Reversible jump that adds or deletes one coefficient (Green 1995; Bauer 2016, E.3).

A new coefficient is proposed from its exact conditional N(m, s²) given the others. The likelihood ratio,
prior and proposal density then combine into a ratio that does not depend on the proposed value:

    add:     prior odds × (s / √v) × exp(m² / 2s²)
    delete:  the reciprocal

where v is the prior variance. The ratios printed in the appendix differ from these, and are misprints.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.kernels import gaussian_gibbs
from dtsm_jax.kernels import regression as shared
from dtsm_jax.kernels._top_level import algorithm
from dtsm_jax.kernels.regression import Constraint, LogModelPrior, Regression, SelectionInfo, SelectionState

__all__ = ["as_top_level_api", "build_kernel", "init"]

init = shared.init

_WITHIN_MODEL_PROBABILITY = 0.25


def _log_bayes_factor(variance: Array, score: Array, prior_variance: Array) -> Array:
    """Return the log of (s / √v) × exp(m² / 2s²), where s² is `variance` and m is s² × `score`."""
    return (jnp.log(variance / prior_variance) + variance * score**2) / 2


def build_kernel() -> Callable[..., tuple[SelectionState, SelectionInfo]]:
    """Return the kernel. One step in four is a Gibbs step within the current model, and the rest jump."""
    draw_included = gaussian_gibbs.build_kernel()

    def kernel(
        rng_key: PRNGKeyArray,
        state: SelectionState,
        regression: Regression,
        prior_variance: Float[Array, " element"],
        log_model_prior: LogModelPrior = shared.uniform_model_prior,
        constraint: Constraint = shared.admit_all,
    ) -> tuple[SelectionState, SelectionInfo]:
        move_key, gibbs_key, index_key, value_key, accept_key = jax.random.split(rng_key, 5)

        def stay() -> tuple[SelectionState, SelectionInfo]:
            return draw_included(gibbs_key, state, regression, prior_variance, constraint)

        def jump() -> tuple[SelectionState, SelectionInfo]:
            index = jax.random.randint(index_key, (), 0, len(state.included))
            is_adding = ~state.included[index]
            precision, score = shared.single(regression, state.coefficients, index)
            own_prior_variance = jnp.asarray(prior_variance)[index]
            variance = 1 / (precision + 1 / own_prior_variance)
            value = variance * score + jnp.sqrt(variance) * jax.random.normal(value_key)
            proposed = SelectionState(
                state.coefficients.at[index].set(jnp.where(is_adding, value, 0.0)),
                state.included.at[index].set(is_adding),
            )

            log_bayes_factor = _log_bayes_factor(variance, score, own_prior_variance)
            log_odds = log_bayes_factor + shared.log_prior_odds(log_model_prior, state.included, index)
            is_accepted = jnp.log(jax.random.uniform(accept_key)) < jnp.where(is_adding, log_odds, -log_odds)
            is_accepted &= constraint(proposed.coefficients)
            following = jax.tree.map(functools.partial(jnp.where, is_accepted), proposed, state)
            return following, SelectionInfo(is_accepted, is_accepted.astype(int))

        return jax.lax.cond(jax.random.bernoulli(move_key, _WITHIN_MODEL_PROBABILITY), stay, jump)

    return kernel


def as_top_level_api(
    regression: Regression,
    prior_variance: Float[Array, " element"],
    log_model_prior: LogModelPrior = shared.uniform_model_prior,
    constraint: Constraint = shared.admit_all,
) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed regression."""
    return algorithm(
        functools.partial(init, log_model_prior=log_model_prior),
        build_kernel(),
        regression=regression,
        prior_variance=prior_variance,
        log_model_prior=log_model_prior,
        constraint=constraint,
    )
