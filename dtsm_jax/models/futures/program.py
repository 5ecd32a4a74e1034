"""The futures posterior as a NumPyro program, with the factors integrated out."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from dtsm_jax.core import distributions
from dtsm_jax.core.priors import Bernoulli, BetaBinomial, InverseGamma, InverseWishart
from dtsm_jax.models.futures.design import N_FACTORS, is_admissible
from dtsm_jax.models.futures.spec import FuturesSpec
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiled

_is_allowed = compiled(lambda design, params: is_admissible(design.affine_model(params).p.transition))


def prior(
    spec: FuturesSpec,
    model_prior: Bernoulli | BetaBinomial | None,
    sigma_prior: InverseWishart,
    sigma_e_prior: InverseGamma,
) -> dict[str, Array]:
    """Draw the parameters, in coordinates whose origin is near the posterior's mode."""
    sd = np.sqrt(spec.prior.price_variance)
    with distributions.StartNear(lambda: _guesses(spec)):
        params = {
            "rho": numpyro.sample("rho", dist.Uniform(0.0, 1.0)),
            "sigma": numpyro.sample("sigma", distributions.sigma_prior(sigma_prior, N_FACTORS)),
            "sigma_e": numpyro.sample("sigma_e", distributions.sigma_e_prior(sigma_e_prior)),
            "lambda0": numpyro.sample("lambda0", dist.Normal(jnp.zeros(N_FACTORS), sd).to_event(1)),
        }
        slopes = distributions.spike_and_slab(model_prior, spec.models, np.full(N_FACTORS**2, sd))
    return params | {"lambda1": slopes.reshape(N_FACTORS, N_FACTORS).T}


def observe(spec: FuturesSpec, params: Mapping[str, Array]) -> None:
    """Observe the futures rates."""
    distributions.cut_prior("is_admissible", _is_allowed(spec.design, dict(params)))
    distributions.observe_series("rates", spec.design, dict(params))


def _guesses(spec: FuturesSpec) -> distributions.Guesses:
    """Start with λ₁ near zero, where about half of all points are admissible."""
    mode = take(spec.without_slopes, 0)
    n_free = N_FACTORS**2 if spec.is_selecting else spec.models.forced_in.sum()
    guesses = {name: (mode[name], 0.005) for name in ("rho", "sigma", "sigma_e", "lambda0")}
    return {**guesses, "slab": (np.zeros(n_free), 0.002)}
