"""The AFNS posterior as a NumPyro program, with the factors integrated out."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints, transforms

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core.distributions import Custom, Guesses, StartNear, cut_prior, observe_series
from dtsm_jax.models.afns.spec import AFNSSpec
from dtsm_jax.support.compiled import compiled

_is_stationary = compiled(is_stationary)


def prior(spec: AFNSSpec) -> dict[str, Array]:
    """Draw the parameters, in coordinates whose origin is near the posterior's mode."""
    numbers, is_free = spec.prior, spec.design.layout.is_free
    with StartNear(lambda: _guesses(spec)):
        entries = numpyro.sample(
            "transition_entries", dist.StudentT(*numbers.transition[:, is_free]).to_event(1)
        )
        decay = numpyro.sample("decay", _on_unit_interval(dist.StudentT(*numbers.decay)))
        lambda0 = numpyro.sample("lambda0", dist.StudentT(*numbers.lambda0).to_event(1))
        shock_sd = numpyro.sample("shock_sd", dist.InverseGamma(*numbers.shock_sd).to_event(1))
        root = numpyro.sample("shock_corr_root", dist.LKJCholesky(len(is_free), 1.0))
        variance = dist.InverseGamma(*numbers.error_variance).to_event(1)
        sigma_e = numpyro.sample(
            "sigma_e", dist.TransformedDistribution(variance, transforms.PowerTransform(0.5))
        )
    return {
        "transition": jnp.zeros(is_free.shape).at[is_free].set(entries),
        "kappa": -jnp.log(decay),
        "lambda0": lambda0,
        "shock_sd": shock_sd,
        "shock_corr": root @ root.T,
        "sigma_e": sigma_e,
    }


def observe(spec: AFNSSpec, params: Mapping[str, Array]) -> None:
    """Observe the yields, and then the demeaned macro series."""
    cut_prior("is_stationary", _is_stationary(params["transition"]) & (params["kappa"] > 0))
    observe_series("yields", spec.design, dict(params))


def _on_unit_interval(base: dist.Distribution) -> dist.Distribution:
    """Keep chains between 0 and 1 without renormalising. A draw from the prior may fall outside."""
    return Custom((), base.sample, base.log_prob, constraints.unit_interval)


def _guesses(spec: AFNSSpec) -> Guesses:
    mode = spec.mode[2]
    return {
        "transition_entries": (0.99 * mode["transition"][spec.design.layout.is_free], 0.001),
        "decay": (np.exp(-mode["kappa"]), 0.02),
        "lambda0": (mode["lambda0"], 0.002),
        "shock_sd": (mode["shock_sd"], 0.02),
        "shock_corr_root": (np.linalg.cholesky(mode["shock_corr"]), 0.02),
        "sigma_e": (mode["sigma_e"], 0.03),
    }
