"""The AFNS posterior as a NumPyro program, with the factors integrated out."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints, transforms

from dtsm_jax.affine import is_stationary
from dtsm_jax.core.distributions import Custom, StartNear, cut_prior, derived, observe_series
from dtsm_jax.support.precision import require_float64

if TYPE_CHECKING:
    from dtsm_jax.models.afns.model import AFNS


def build(model: "AFNS") -> Callable[[], None]:
    """Return the program as a function of no arguments, whose chains start near the posterior's mode."""
    design, prior, guesses = model._design, model._prior, _guesses(model)
    is_free, stationary = design.layout.is_free, jax.jit(is_stationary)

    def numpyro_model() -> None:
        """Draw the parameters, and observe the yields and then the demeaned macro series."""
        require_float64()
        with StartNear(guesses):
            entries = numpyro.sample(
                "transition_entries", dist.StudentT(*prior.transition[:, is_free]).to_event(1)
            )
            decay = numpyro.sample("decay", _on_unit_interval(dist.StudentT(*prior.decay)))
            lambda0 = numpyro.sample("lambda0", dist.StudentT(*prior.lambda0).to_event(1))
            shock_sd = numpyro.sample("shock_sd", dist.InverseGamma(*prior.shock_sd).to_event(1))
            root = numpyro.sample("shock_corr_root", dist.LKJCholesky(len(is_free), 1.0))
            variance = dist.InverseGamma(*prior.error_variance).to_event(1)
            sigma_e = numpyro.sample(
                "sigma_e", dist.TransformedDistribution(variance, transforms.PowerTransform(0.5))
            )

        params = {
            "transition": derived("transition", jnp.zeros(is_free.shape).at[is_free].set(entries)),
            "kappa": derived("kappa", -jnp.log(decay)),
            "lambda0": lambda0,
            "shock_sd": shock_sd,
            "shock_corr": derived("shock_corr", root @ root.T),
            "sigma_e": sigma_e,
        }
        cut_prior("is_stationary", stationary(params["transition"]) & (params["kappa"] > 0))
        observe_series("yields", design, params)

    return numpyro_model


def _on_unit_interval(base: dist.Distribution) -> dist.Distribution:
    """Keep chains between 0 and 1 without renormalising. A draw from the prior may fall outside."""
    return Custom((), base.sample, base.log_prob, constraints.unit_interval)


def _guesses(model: "AFNS") -> dict[str, tuple[Any, Any]]:
    mode = model._mode[2]
    return {
        "transition_entries": (0.99 * mode["transition"][model._design.layout.is_free], 0.001),
        "decay": (np.exp(-mode["kappa"]), 0.02),
        "lambda0": (mode["lambda0"], 0.002),
        "shock_sd": (mode["shock_sd"], 0.02),
        "shock_corr_root": (np.linalg.cholesky(mode["shock_corr"]), 0.02),
        "sigma_e": (mode["sigma_e"], 0.03),
    }
