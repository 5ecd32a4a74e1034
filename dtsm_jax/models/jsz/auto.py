"""The default sampler for JSZ: independence Metropolis-Hastings with λ and σ_e integrated out."""

import numpy as np

from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference import independence
from dtsm_jax.inference.chains import Run, Settings, preparing
from dtsm_jax.inference.search import Listed
from dtsm_jax.inference.target import Target
from dtsm_jax.models.jsz import coordinates
from dtsm_jax.models.jsz.posterior import Collapsed, Posterior, collapsed_density
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.models.jsz.surveys import density, estimate
from dtsm_jax.models.jsz.surveys.term import Term


def collapsed_target(spec: JSZSpec, has_wide_spike: bool = False) -> Target:
    """Return the collapsed posterior, with the likelihood's peaks as the starts of the search for modes."""

    def located(params: Params) -> np.ndarray:
        roots = coordinates.from_roots(params["phi_q"])
        shocks = from_sigma(params["sigma"], spec.moments.sigma)
        return np.concatenate([roots, shocks, 0 * roots[..., :1]], axis=-1)

    best = spec.unrestricted
    target = target_from(spec.posterior(has_wide_spike), spec.survey_term, best.params)
    return target._replace(start=located(best.params), scatter=Listed(located(best.rivals)))


def target_from(posterior: Posterior, surveys: Term | None, typical: Params) -> Target:
    """Return a collapsed posterior with no start. Any surveys are first linearised near a `typical` draw."""
    models, size = posterior.prior.models, len(posterior.moments.sigma)
    target = Target(collapsed_density, posterior, models, np.empty(0), size, lanes=256)
    if surveys is None:
        return target
    data, n_noise = estimate.anchored(posterior, surveys, typical), density.n_noise(len(models.is_open))
    return target._replace(density=density.density, data=data, n_noise=n_noise, lanes=64)


def sample(spec: JSZSpec, settings: Settings, has_wide_spike: bool = False) -> Run:
    """Run the chains."""
    with preparing(settings.progress):
        target, rng = collapsed_target(spec, has_wide_spike), np.random.default_rng(settings.seed)
    chains = independence.sample(target, settings, rng)
    return chains.run(completed(chains.states.draw, chains.states.proposed.included, spec.posterior(), rng))


def completed(
    draw: Collapsed, included: np.ndarray, posterior: Posterior, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return collapsed draws under the posterior's names, with σ_e from its exact conditional."""
    variance = draw.error_scale / rng.standard_gamma(
        np.asarray(posterior.error_shape), draw.error_scale.shape
    )
    k_inf, phi_q, sigma, prices = map(np.asarray, (draw.k_inf, draw.phi_q, draw.sigma, draw.prices))
    return named_draws(k_inf, phi_q, sigma, variance, prices, included)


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
