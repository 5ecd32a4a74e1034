"""The JSZ posterior as a NumPyro program."""

from collections.abc import Mapping

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import distributions, risk_prices
from dtsm_jax.core.distributions import Custom, Guesses, OrderedUniform, StartNear
from dtsm_jax.core.priors import Bernoulli, BetaBinomial
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.models.jsz.spec import JSZSpec, simulate
from dtsm_jax.models.jsz.surveys.term import Spans

# NumPyro runs a program several times outside `jit`, where each operation would be compiled on its own.
_log_density, _is_stationary = jax.jit(Observer.log_density), jax.jit(is_stationary)
_coefficients = jax.jit(Spans.coefficients)


def prior(spec: JSZSpec, model_prior: Bernoulli | BetaBinomial | None) -> dict[str, Array]:
    """Draw the parameters, in coordinates whose origin is near the ML estimate."""
    size = len(spec.weights)
    with StartNear(lambda: _guesses(spec)):
        params = {
            "k_inf": numpyro.sample("k_inf", dist.Normal(0.0, 1.0)),
            "phi_q": numpyro.sample("phi_q", OrderedUniform(size)),
            "sigma": numpyro.sample("sigma", distributions.sigma_prior(spec.choices.sigma_prior, size)),
            "sigma_e": numpyro.sample("sigma_e", distributions.sigma_e_prior(spec.choices.sigma_e_prior)),
        }
        prices = distributions.spike_and_slab(model_prior, spec.models, np.sqrt(spec.prior_variances))
    return params | dict(zip(spec.price_names, risk_prices.split(prices), strict=True))


def observe(spec: JSZSpec, draw: AffineModel, params: Mapping[str, Array]) -> None:
    """Observe the yields, and any surveys. Inside `Predictive`, simulate them."""
    observer, yields, sigma_e = spec.observer, spec.yields, params["sigma_e"]
    distributions.cut_prior("is_stationary", _is_stationary(draw.p.transition))
    history = Custom(
        yields.shape,
        sample=lambda key: simulate(observer, key, draw, sigma_e, spec.weights @ yields[0], len(yields)),
        log_prob=lambda value: _log_density(observer, draw, sigma_e, value).sum(),
    )
    is_predicting = distributions.is_predicting()
    factors = numpyro.sample("yields", history, obs=None if is_predicting else yields) @ spec.weights.T
    if (surveys := spec.surveys) and len(surveys.frame):
        coefficients = _coefficients(surveys.spans, draw)[surveys.groups]
        expected = coefficients[:, 0] + (coefficients[:, 1:] * factors[surveys.origins]).sum(axis=1)
        values, sds = (surveys.frame[name].to_numpy() for name in ("value", "sd"))
        numpyro.sample(
            "surveys", dist.Normal(expected, sds).to_event(1), obs=None if is_predicting else values
        )


def _guesses(spec: JSZSpec) -> Guesses:
    """Return each site's start and unit: the ML estimate moved off any boundary, with zero risk prices."""
    best = spec.unrestricted.params
    gaps = np.maximum(-np.diff(best["phi_q"], prepend=1.0), [1e-4] + [1e-3] * (len(spec.weights) - 1))
    errors = np.sqrt(np.minimum(spec.variances_at_ml, spec.prior_variances))
    slab = errors if spec.choices.is_selecting else errors[spec.models.forced_in]
    return {
        "k_inf": (np.clip(best["k_inf"], -3, 3), 0.002),
        "phi_q": (np.maximum(1 - np.cumsum(gaps), 1e-3 / np.arange(1, len(gaps) + 1)), 0.03),
        "sigma": (best["sigma"], 0.01),
        "sigma_e": (best["sigma_e"], 0.03),
        "slab": (0 * slab, slab / 3),
    }
