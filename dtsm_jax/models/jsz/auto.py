"""The default sampler for JSZ: independence Metropolis-Hastings with λ and σ_e integrated out."""

from typing import Any

import numpy as np

from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference import independence
from dtsm_jax.inference.chains import Run, Settings, preparing
from dtsm_jax.inference.search import Listed
from dtsm_jax.inference.target import Target
from dtsm_jax.models.jsz import coordinates
from dtsm_jax.models.jsz.posterior import Posterior, collapsed_density
from dtsm_jax.models.jsz.spec import JSZSpec


def collapsed_target(spec: JSZSpec, posterior: Posterior | None = None) -> Target:
    """Return the collapsed posterior, with the likelihood's peaks as the starts of the search for modes."""

    def located(params: Params) -> np.ndarray:
        roots = coordinates.from_roots(params["phi_q"])
        shocks = from_sigma(params["sigma"], spec.moments.sigma)
        return np.concatenate([roots, shocks, 0 * roots[..., :1]], axis=-1)

    best = spec.unrestricted
    target = target_from(located(best.params), spec, posterior or spec.posterior())
    return target._replace(scatter=Listed(located(best.rivals)))


def target_from(start: np.ndarray, spec: JSZSpec, posterior: Posterior) -> Target:
    """Return a collapsed posterior over the model's restrictions."""
    return Target(collapsed_density, posterior, spec.models, start, len(spec.weights), lanes=256)


def sample(spec: JSZSpec, settings: Settings, posterior: Posterior | None = None) -> Run:
    """Run the chains, on the model's own posterior unless another is given."""
    with preparing(settings.progress):
        target, rng = collapsed_target(spec, posterior), np.random.default_rng(settings.seed)
    chains = independence.sample(target, settings, rng)
    return chains.run(completed(chains.states.draw, chains.states.proposed.included, target.data, rng))


def completed(
    draw: Any, included: np.ndarray, posterior: Posterior, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return collapsed draws under the posterior's names, with σ_e from its exact conditional."""
    variance = draw.error_scale / rng.standard_gamma(posterior.error_shape, draw.error_scale.shape)
    return named_draws(draw.k_inf, draw.phi_q, draw.sigma, variance, draw.prices, included)


def named_draws(
    k_inf: np.ndarray,
    phi_q: np.ndarray,
    sigma: np.ndarray,
    error_variance: np.ndarray,
    prices: np.ndarray,
    included: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return draws under the posterior's names."""
    lambda0, lambda1 = risk_prices.split(prices + 0.0)  # Adding zero turns −0 into 0.
    return {
        "k_inf": k_inf,
        "phi_q": phi_q,
        "sigma": sigma + 0.0,
        "sigma_e": np.sqrt(error_variance),
        "lambda0": lambda0,
        "lambda1": lambda1,
        "gamma": included.astype(np.int8),
    }
