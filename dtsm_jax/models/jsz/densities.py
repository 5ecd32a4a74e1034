"""The likelihood and the prior of finished draws, in compiled batches."""

import functools

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.bound import Forwards
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices
from dtsm_jax.models.jsz import likelihood
from dtsm_jax.models.jsz.bound.validity import Limit
from dtsm_jax.models.jsz.macro.equations import log_jeffreys
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.models.jsz.posterior import Prior
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.rows import map_rows


@compiled
def plain_likelihood(params: dict[str, Array], moments: likelihood.Moments) -> Array:
    """Return the log density of Gaussian yields with no macro series, from their moments."""
    at = likelihood.section(params["phi_q"], params["sigma"], moments)
    prices = risk_prices.join(params["lambda0"], params["lambda1"])
    return likelihood.log_likelihood(at, params["k_inf"], prices, params["sigma_e"] ** 2, moments)


@compiled
@functools.partial(jax.vmap, in_axes=(0, None, None))
def log_priors(params: dict[str, Array], prior: Prior, moments: likelihood.Moments) -> Array:
    """Return the log prior density of each draw. An excluded price that is not zero is in SSVS's spike."""
    included = params.get("gamma", jnp.isneginf(prior.models.log_excluded)) == 1
    prices = risk_prices.join(params["lambda0"], params["lambda1"])
    variance = jnp.where(included, prior.price_variance, prior.spike_variance)
    has_density = included | ((prices != 0) & (variance > 0))
    value = (
        prior.log_prob(params["k_inf"], params["sigma"])
        + prior.shocks.log_prob_of_error(params["sigma_e"])
        + prior.models.log_prob(included)
        + jnp.sum(norm.logpdf(prices, 0.0, jnp.sqrt(variance)), where=has_density)
        + (log_jeffreys(params["macro_sigma"]) if "macro_sigma" in params else 0)
    )
    return jnp.where(is_stationary(likelihood.affine_model(params, moments).p.transition), value, -jnp.inf)


@compiled
def affine_models(draws: dict[str, Array], moments: likelihood.Moments) -> AffineModel:
    """Return the common record of each draw."""
    return map_rows(
        lambda given, params: likelihood.affine_model(params, given), moments, draws, moments.lanes
    )


plain_likelihoods = compiled(jax.vmap(plain_likelihood, in_axes=(0, None)))
affine_model = compiled(likelihood.affine_model)
by_date = compiled(jax.vmap(Observer.log_density, in_axes=(None, 0, 0, None)))
states = compiled(jax.vmap(Observer.states, in_axes=(None, 0, None)))
replicates = compiled(jax.vmap(Observer.replicate, in_axes=(None, 0, 0, 0, None)))


@compiled
def formula_error(observer: Observer, limit: Limit, model: AffineModel) -> tuple[Array, Array]:
    """Return the gauge of the forward formula's error at one draw, and its term in the log prior."""
    size, forwards = len(observer.weights), observer.pricing(model)
    assert isinstance(forwards, Forwards)
    gauge = limit.gauge(forwards, model.sigma[:size, :size], observer.periods_per_year)
    return gauge, limit.log_prior(gauge)


formula_errors = compiled(jax.vmap(formula_error, in_axes=(None, None, 0)))
