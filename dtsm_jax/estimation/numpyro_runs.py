"""Turn a user's own NumPyro run into a fit."""

from typing import TYPE_CHECKING

import numpy as np

from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import Model, require_model
from dtsm_jax.core.spec import Params
from dtsm_jax.estimation.fitting import labelled_fit, warn_unless_converged
from dtsm_jax.inference.chains import Run
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from numpyro.infer import MCMC

_FEWEST_DRAWS = 4


def from_numpyro(model: Model, mcmc: "MCMC") -> Fit:
    """Return a fit, with every analysis, from a finished NumPyro run.

    The program may have its own priors and further terms. It must record each of the model's parameters under
    its name, by `numpyro.sample` or `numpyro.deterministic`. Its other sites are left out.

    Warns:
        ConvergenceWarning: If the draws may not represent the posterior.
    """
    require_model(model)
    if getattr(mcmc, "last_state", None) is None:
        raise InputError("Pass a numpyro.infer.MCMC whose run has finished.")
    draws = _own_draws(model, mcmc.get_samples(group_by_chain=True))
    chains, count = draws["sigma_e"].shape[:2]
    if count < _FEWEST_DRAWS:
        raise InputError(
            f"Convergence cannot be judged on fewer than {_FEWEST_DRAWS} draws. Raise num_samples."
        )
    _require_restrictions(model, draws)
    fields = mcmc.get_extra_fields(group_by_chain=True)
    stats = {"diverging": np.asarray(fields["diverging"])} if "diverging" in fields else {}
    settings = RunSettings(sampler="numpyro", chains=chains, draws=count, warmup=mcmc.num_warmup)
    return warn_unless_converged(labelled_fit(model, Run(draws, stats, {}), settings))


def _own_draws(model: Model, sites: Params) -> Params:
    dims, coords = model.spec.labels()
    if absent := [name for name in dims if name not in sites]:
        remedy = " Without gamma, give the model fixed restrictions." * ("gamma" in absent)
        raise InputError(
            f"The run has no site {', '.join(absent)}. Record it with numpyro.deterministic.{remedy}"
        )
    for name, axes in dims.items():
        if sites[name].shape[2:] != (shape := tuple(len(coords[axis][1]) for axis in axes)):
            raise InputError(
                f"The model's {name} has the shape {shape}, and the run's {sites[name].shape[2:]}."
            )
        if sites[name].dtype == np.float32:
            raise InputError("The run was in float32. Call numpyro.enable_x64() first, and run it again.")
    return {name: np.asarray(sites[name]) for name in dims}


def _require_restrictions(model: Model, draws: Params) -> None:
    """Refuse draws in which a risk price that should be zero is not, since its probability would mislead."""
    if size := len(model.spec.models.is_open):
        prices = risk_prices.join_draws(draws["lambda0"], draws["lambda1"])[..., -size:]
        is_free = draws.get("gamma", model.spec.models.forced_in) == 1
        if len(stray := np.flatnonzero(((prices != 0) & ~is_free).any(axis=(0, 1))) + 1):
            raise InputError(
                f"The model restricts the risk prices {risk_prices.model_name(stray)} to zero where the run "
                "does not. Give the model the run's restrictions."
            )
