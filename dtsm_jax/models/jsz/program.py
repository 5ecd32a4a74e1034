"""The JSZ posterior as a NumPyro program."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from dtsm_jax.affine import VAR, AffineModel, is_stationary, jsz_pricing
from dtsm_jax.core import risk_prices
from dtsm_jax.core.distributions import (
    Custom,
    OrderedUniform,
    StartNear,
    cut_prior,
    derived,
    is_predicting,
    sigma_e_prior,
    sigma_prior,
    spike_and_slab,
)
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.support.precision import require_float64

if TYPE_CHECKING:
    from dtsm_jax.models.jsz.model import JSZ


def build(model: "JSZ") -> Callable[[], None]:
    """Return the program as a function of no arguments, whose chains start near the ML estimate."""
    moments, yields = model._moments, model.panel.to_frame().to_numpy()
    observer, first_factors, guesses = Observer(moments), moments.weights @ yields[0], _guesses(model)

    # NumPyro runs a program several times outside `jit`, where each operation would be compiled on its own.
    log_density = jax.jit(lambda draw, sigma_e, value: observer.log_density(draw, sigma_e, value).sum())
    simulate = jax.jit(observer.simulate, static_argnums=4)

    @jax.jit
    def price(
        k_inf: Array, phi_q: Array, sigma: Array, lambda0: Array, lambda1: Array
    ) -> tuple[AffineModel, Array]:
        short_rate, q = jsz_pricing(
            k_inf, phi_q, sigma, moments.weights, moments.periods, moments.periods_per_year
        )
        p = VAR(q.intercept + lambda0, q.transition + lambda1)
        return AffineModel(short_rate, q, p, sigma), is_stationary(p.transition)

    def numpyro_model() -> None:
        """Draw the parameters and observe the yields. Inside `Predictive`, simulate the yields."""
        require_float64()
        with StartNear(guesses):
            k_inf = numpyro.sample("k_inf", dist.Normal(0.0, 1.0))
            phi_q = numpyro.sample("phi_q", OrderedUniform(model.n_factors))
            sigma = numpyro.sample("sigma", sigma_prior(model))
            sigma_e = numpyro.sample("sigma_e", sigma_e_prior(model))
            lambda0, lambda1 = risk_prices.split(spike_and_slab(model, np.sqrt(model.prior_variances)))

        draw, stationary = price(
            k_inf, phi_q, sigma, derived("lambda0", lambda0), derived("lambda1", lambda1)
        )
        cut_prior("is_stationary", stationary)
        history = Custom(
            yields.shape,
            sample=lambda key: simulate(key, draw, sigma_e, first_factors, len(yields)),
            log_prob=lambda value: log_density(draw, sigma_e, value),
        )
        numpyro.sample("yields", history, obs=None if is_predicting() else yields)

    return numpyro_model


def _guesses(model: "JSZ") -> dict[str, tuple[Any, Any]]:
    """Return each site's start and unit: the ML estimate moved off any boundary, with zero risk prices."""
    best = model._unrestricted.params
    gaps = np.maximum(-np.diff(best["phi_q"], prepend=1.0), [1e-4] + [1e-3] * (model.n_factors - 1))
    errors = np.sqrt(np.minimum(model._price_variances_at_ml, model.prior_variances))
    slab = errors if model.is_selecting else errors[model._models.forced_in]
    return {
        "k_inf": (np.clip(best["k_inf"], -3, 3), 0.002),
        "phi_q": (np.maximum(1 - np.cumsum(gaps), 1e-3 / np.arange(1, len(gaps) + 1)), 0.03),
        "sigma": (best["sigma"], 0.01),
        "sigma_e": (best["sigma_e"], 0.03),
        "slab": (0 * slab, slab / 3),
    }
