"""The height of the likelihood and of the posterior: along the chains, and over a pair of parameters."""

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.core.model import Model
from dtsm_jax.core.spec import Params
from dtsm_jax.results import diagnostics
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.sample import pooled
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import one_of, positive_number, whole_number
from dtsm_jax.support.errors import InputError


def log_posterior(fit: Fit, draws: int | None = None) -> pd.DataFrame:
    """Return the `log_likelihood`, the `log_prior` and their sum `log_posterior`, by `chain` and `draw`.

    This is Figure 4 of Chib and Kang (2016). The prior is a density of the parameters under their own names,
    and is not renormalised for its cuts.

    Args:
        draws: Only each chain's first so many.
    """
    count = None if draws is None else whole_number("draws", draws, 1)
    posterior = _posterior_of(fit).isel(draw=slice(count))
    index = pd.MultiIndex.from_product([posterior.indexes["chain"], posterior.indexes["draw"]])
    return _heights(fit.model, pooled(posterior)).set_axis(index)


def likelihood_surface(fit: Fit, x: str, y: str, *, width: float = 4.0, points: int = 41) -> pd.DataFrame:
    """Return the columns of `log_posterior` on a grid of two parameters, with the others at their means.

    These are Figures 2 and 3 of Chib and Kang (2016). Under selection, the means are those of the most
    probable model. Where the model does not exist, as at a negative variance, the likelihood is NaN.

    Args:
        x: A name from `fit.parameters()`, such as "kappa" or "lambda0[level]".
        y: Another.
        width: How many posterior standard deviations the grid reaches to each side of the mean.
        points: How many values each parameter takes.
    """
    posterior = _in_best_model(_posterior_of(fit))
    varying = diagnostics.scalars(posterior.drop_vars("gamma", errors="ignore"))
    if one_of("x", x, varying) == one_of("y", y, varying):
        raise InputError(f"x and y are both {x!r}. Name two different parameters.")
    steps = positive_number("width", width) * np.linspace(-1, 1, whole_number("points", points, 2, 1000))
    grid = pd.MultiIndex.from_product(
        [varying[name].mean() + varying[name].std() * steps for name in (x, y)], names=[x, y]
    )

    draws = pooled(posterior)
    params = {name: np.repeat(each.mean(axis=0)[None], len(grid), axis=0) for name, each in draws.items()}
    for name in (x, y):
        variable = name.partition("[")[0]
        # A correlation stands in two entries, so every entry that has this parameter's draws is set.
        is_entry = (np.moveaxis(draws[variable], 0, -1) == varying[name].ravel()).all(axis=-1)
        params[variable][:, is_entry] = grid.get_level_values(name).to_numpy()[:, None]

    exists = np.array([_exists(fit.model, take(params, row)) for row in range(len(grid))])
    if not exists.any():
        raise InputError("The model exists at no point of this grid. Lower width, or raise points.")
    table = _heights(fit.model, take(params, exists)).set_axis(grid[exists]).reindex(grid)
    return table.fillna({"log_prior": -np.inf, "log_posterior": -np.inf})


def _posterior_of(fit: Fit) -> xr.Dataset:
    if not isinstance(fit, Fit):
        raise InputError(f"Pass a fit from dtsm.fit, not a {type(fit).__name__}.")
    return fit.sample.posterior


def _in_best_model(posterior: xr.Dataset) -> xr.Dataset:
    """Return the draws that have the most frequent restrictions, as one chain."""
    if "gamma" not in posterior:
        return posterior
    _, models = np.unique(np.concatenate(posterior["gamma"].to_numpy()), axis=0, return_inverse=True)
    is_best = models.reshape(posterior["gamma"].shape[:2]) == np.bincount(models.ravel()).argmax()
    variables = {name: (draws.dims, draws.to_numpy()[is_best][None]) for name, draws in posterior.items()}
    return xr.Dataset(variables, posterior.drop_dims(["chain", "draw"]).coords)


def _exists(model: Model, params: Params) -> bool:
    try:
        model.spec.checked_params(params)
    except InputError:
        return False
    return True


def _heights(model: Model, draws: Params) -> pd.DataFrame:
    likelihood, prior = model.spec.log_likelihoods(draws), model.spec.log_priors(draws)
    return pd.DataFrame(
        {"log_likelihood": likelihood, "log_prior": prior, "log_posterior": likelihood + prior}
    )
