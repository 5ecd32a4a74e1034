"""The default sampler for JSZ: independence Metropolis-Hastings with λ and σ_e integrated out."""

import functools

import numpy as np

from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference import independence
from dtsm_jax.inference.chains import Run, Settings, preparing
from dtsm_jax.inference.effort import COSTLY, WATCHFUL
from dtsm_jax.inference.search import Listed
from dtsm_jax.inference.target import Shortcuts, Target
from dtsm_jax.models.jsz import coordinates, extended
from dtsm_jax.models.jsz.anchoring import History, located, with_accuracy
from dtsm_jax.models.jsz.bound import floor
from dtsm_jax.models.jsz.bound.starts import Summit
from dtsm_jax.models.jsz.posterior import Collapsed, Posterior, Prior, build_posterior, collapsed_density
from dtsm_jax.models.jsz.slices import Models
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiling_beside

_MOST_FIRST_STEPS = 25


def collapsed_target(spec: JSZSpec, has_wide_spike: bool = False) -> Target:
    """Return the collapsed posterior, with the likelihood's peaks as the starts of the search for modes."""
    best, prior = spec.unrestricted, spec.prior(has_wide_spike)
    first, *others = spec.history.summits(best.params, functools.partial(climbed, prior), spec.panel)
    target, posterior = target_from(spec.history, prior, first.params)
    if spec.history.is_plain:
        return target._replace(scatter=Listed(centred(posterior, best.rivals)))
    rivals = [take(each.params, None) for each in others] if spec.bound else [best.rivals]
    return target._replace(
        scatter=Listed(
            np.concatenate([target.start[None][:0], *(located(posterior, each) for each in rivals)])
        )
    )


def climbed(prior: Prior, history: History, start: Params) -> Summit:
    """Return the largest model's peak nearest to a start, with the log of its weight."""
    target, largest = target_from(history, prior, start)[0], prior.models.forced_in | prior.models.is_open
    (peak,) = target.climb(target.start[None], largest, 0.3, _MOST_FIRST_STEPS)
    draw = take(target.by_shortcut("frozen").evaluate(peak.position, largest)[1], 0)
    return Summit(peak.log_weight, {"k_inf": draw.k_inf, "phi_q": draw.phi_q, "sigma": draw.sigma})


def target_from(history: History, prior: Prior, typical: Params) -> tuple[Target, Posterior]:
    """Return a collapsed posterior that starts at a `typical` draw, and what fixes its coordinates."""
    size = len(history.observer.weights)
    if history.is_plain:
        posterior = build_posterior(history.moments().padded(), prior)
        start, lanes = centred(posterior, typical), posterior.moments.lanes
        return Target(collapsed_density, posterior, prior.models, start, size, lanes), posterior
    parts = history.parts(prior, typical)
    if parts.surveys:
        parts = parts._replace(models=Models(bool(prior.models.is_open.any())))
    start = located(parts.posterior, take(typical, None))[0]
    target = Target(extended.density, parts, prior.models, start, size, 64, n_noise=extended.n_noise(parts))
    target = target._replace(effort=COSTLY if parts.floor else WATCHFUL)
    if parts.floor:
        smooth, rough, frozen = (
            with_accuracy(parts, each) for each in (floor.SMOOTH, floor.ROUGH, floor.FROZEN)
        )
        target = target._replace(shortcuts=Shortcuts(smooth, rough, frozen, _is_unsolved))
    return target, parts.posterior


def centred(posterior: Posterior, params: Params, margin: float = 1e-5) -> np.ndarray:
    """Return the positions of the plain density at some φ and Σ, with k_inf at its conditional mode."""
    roots = coordinates.from_roots(params["phi_q"], margin)
    return np.concatenate(
        [roots, from_sigma(params["sigma"], posterior.moments.sigma), 0 * roots[..., :1]], axis=-1
    )


def _is_unsolved(draw: Collapsed) -> np.ndarray:
    return np.isnan(draw.error_scale) & np.isfinite(draw.k_sd)


def sample(spec: JSZSpec, settings: Settings, has_wide_spike: bool = False) -> Run:
    """Run the chains."""
    with compiling_beside((spec.n_risks, spec.history.is_plain), functools.partial(_rehearse, spec)):
        with preparing(settings.progress):
            target, rng = collapsed_target(spec, has_wide_spike), np.random.default_rng(settings.seed)
        chains = independence.sample(target, settings, rng)
    return chains.run(completed(chains.states.draw, chains.states.proposed.included, spec.posterior(), rng))


def _rehearse(spec: JSZSpec) -> None:
    """Call the plain density and the pricing on made-up parameters, only to compile them."""
    if spec.history.is_plain:
        size, ones = spec.n_risks, np.ones(len(spec.models.is_open))
        params = {"k_inf": np.zeros(()), "phi_q": np.linspace(0.99, 0.9, size), "sigma": np.eye(size)}
        target = target_from(spec.history, spec.prior_with(ones, ones), params)[0]
        target.evaluate(target.start, spec.models.is_open)
        spec.affine_models(
            take(params | {"lambda0": np.zeros(size), "lambda1": np.zeros((size, size))}, None)
        )


def completed(
    draw: Collapsed, included: np.ndarray, posterior: Posterior, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return collapsed draws under the posterior's names, with σ_e from its exact conditional."""
    variance = draw.error_scale / rng.standard_gamma(
        np.asarray(posterior.error_shape), draw.error_scale.shape
    )
    k_inf, phi_q, sigma, prices = map(np.asarray, (draw.k_inf, draw.phi_q, draw.sigma, draw.prices))
    macro = {
        name: np.asarray(each) + 0.0 for name, each in (draw.macro.named() if draw.macro else {}).items()
    }
    return named_draws(k_inf, phi_q, sigma, np.asarray(variance), prices, included) | macro


def named_draws(
    k_inf: np.ndarray,
    phi_q: np.ndarray,
    sigma: np.ndarray,
    error_variance: np.ndarray,
    prices: np.ndarray,
    included: np.ndarray,
) -> dict[str, np.ndarray]:
    """Return draws under the posterior's names."""
    lambda0, lambda1 = risk_prices.split(prices + 0.0, phi_q.shape[-1])  # Adding zero turns −0 into 0.
    return {
        "k_inf": k_inf,
        "phi_q": phi_q,
        "sigma": sigma + 0.0,
        "sigma_e": np.sqrt(error_variance),
        "lambda0": lambda0,
        "lambda1": lambda1,
        "gamma": included.astype(np.int8),
    }
