"""The futures posterior as a NumPyro program, with the factors integrated out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from dtsm_jax.core import distributions
from dtsm_jax.core.distributions import StartNear, cut_prior, derived, observe_series
from dtsm_jax.models.futures.design import N_FACTORS, is_admissible
from dtsm_jax.support.batching import take
from dtsm_jax.support.precision import require_float64

if TYPE_CHECKING:
    from dtsm_jax.models.futures.model import FuturesAFNS


def build(model: "FuturesAFNS") -> Callable[[], None]:
    """Return the program as a function of no arguments, whose chains start near the posterior's mode."""
    design, sd, guesses = model._design, np.sqrt(model.prior_variance), _guesses(model)
    is_allowed = jax.jit(lambda params: is_admissible(design.affine_model(params).p.transition))

    def numpyro_model() -> None:
        """Draw the parameters and observe the futures rates."""
        require_float64()
        with StartNear(guesses):
            params = {
                "rho": numpyro.sample("rho", dist.Uniform(0.0, 1.0)),
                "sigma": numpyro.sample("sigma", distributions.sigma_prior(model)),
                "sigma_e": numpyro.sample("sigma_e", distributions.sigma_e_prior(model)),
                "lambda0": numpyro.sample("lambda0", dist.Normal(jnp.zeros(N_FACTORS), sd).to_event(1)),
            }
            slopes = distributions.spike_and_slab(model, np.full(N_FACTORS**2, sd))
        params["lambda1"] = derived("lambda1", slopes.reshape(N_FACTORS, N_FACTORS).T)
        cut_prior("is_admissible", is_allowed(params))
        observe_series("rates", design, params)

    return numpyro_model


def _guesses(model: "FuturesAFNS") -> dict[str, tuple[Any, Any]]:
    """Start with λ₁ near zero, where about half of all points are admissible."""
    mode = take(
        model._target.evaluate(model._target.start, np.zeros(N_FACTORS * (N_FACTORS + 1), bool))[1], 0
    )
    n_free = N_FACTORS**2 if model.is_selecting else model._models.forced_in.sum()
    return {name: (mode[name], 0.005) for name in ("rho", "sigma", "sigma_e", "lambda0")} | {
        "slab": (np.zeros(n_free), 0.002)
    }
