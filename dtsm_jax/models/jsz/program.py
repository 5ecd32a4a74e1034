"""The JSZ posterior as a NumPyro program."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array
from numpyro.distributions import constraints

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import distributions, risk_prices
from dtsm_jax.core.distributions import Custom, Guesses, OrderedUniform, StartNear
from dtsm_jax.core.priors import Bernoulli, BetaBinomial
from dtsm_jax.models.jsz import densities, observations
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.models.jsz.macro import equations
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiled

# NumPyro runs a program several times outside `jit`, where each operation would be compiled on its own.
_is_stationary = compiled(is_stationary)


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
        params |= _macro_prior(spec) if spec.macro else {}
    return params | dict(zip(spec.price_names, risk_prices.split(prices, size), strict=True))


def _macro_prior(spec: JSZSpec) -> dict[str, Array]:
    """The coefficients' prior is flat, and that of their shocks' covariance Jeffreys'."""
    coords, drawn = spec.labels()[1], {}
    for name, dims in equations.DIMS.items():
        shape, is_root = tuple(len(coords[dim][1]) for dim in dims), name == "macro_sigma"
        support = (
            constraints.lower_cholesky if is_root else constraints.independent(constraints.real, len(shape))
        )
        density = equations.log_jeffreys if is_root else lambda _: jnp.zeros(())
        drawn[name] = numpyro.sample(
            name, distributions.improper(shape, support, density, f"Pass posterior draws of {name}.")
        )
    return drawn


def observe(spec: JSZSpec, draw: AffineModel, params: Mapping[str, Array]) -> None:
    """Observe the yields and any macro series as one table, then any surveys. `Predictive` simulates."""
    observer, data, sigma_e = spec.observer, spec.observed, params["sigma_e"]
    distributions.cut_prior("is_stationary", _is_stationary(draw.p.transition))
    if spec.bound and np.isfinite(spec.bound.limit.most):
        numpyro.factor("formula_error", densities.formula_error(observer, spec.bound.limit, draw)[1])

    def parted(table: Array) -> observations.Observed:
        yields, macro = jnp.split(table, [data.yields.shape[1]], axis=1)
        return observations.Observed(yields, macro, data.bound)

    def simulate(key: Array) -> Array:
        first = observations.states(observer, draw, take(data, slice(1)))[0]
        return jnp.concatenate(
            observations.simulate(observer, key, draw, sigma_e, first, data.bound)[:2], axis=1
        )

    table, is_predicting = np.c_[data.yields, data.macro], distributions.is_predicting()
    history = Custom(
        table.shape,
        simulate,
        lambda value: observations.log_density(observer, draw, sigma_e, parted(value)).sum(),
    )
    seen = parted(numpyro.sample("yields", history, obs=None if is_predicting else table))
    if (surveys := spec.surveys) and len(surveys.frame):
        dates, places = np.unique(surveys.origins, return_inverse=True)
        expected = surveys.expected(draw, observations.states(observer, draw, take(seen, dates))[places])
        values, sds = (surveys.frame[name].to_numpy() for name in ("value", "sd"))
        normal = dist.Normal(jnp.nan_to_num(expected), sds).to_event(1)
        numpyro.sample("surveys", normal, obs=None if is_predicting else values)


def _guesses(spec: JSZSpec) -> Guesses:
    """Return each site's start and unit: the ML estimate moved off any boundary, with zero risk prices."""
    best = spec.bounded_start if spec.bound else spec.unrestricted.params
    gaps = np.maximum(-np.diff(best["phi_q"], prepend=1.0), [1e-4] + [1e-3] * (len(spec.weights) - 1))
    errors = np.sqrt(np.minimum(spec.variances_at_ml, spec.prior_variances))
    slab = errors if spec.choices.is_selecting else errors[spec.models.forced_in]
    return {
        "k_inf": (np.clip(best["k_inf"], -3, 3), 0.002),
        "phi_q": (np.maximum(1 - np.cumsum(gaps), 1e-3 / np.arange(1, len(gaps) + 1)), 0.03),
        "sigma": (best["sigma"], 0.01),
        "sigma_e": (best["sigma_e"], 0.03),
        "slab": (0 * slab, slab / 3),
        **(_macro_guesses(spec.moments) if spec.macro else {}),
    }


def _macro_guesses(moments: Moments) -> Guesses:
    """Return least squares. The units are small, since the regressors are close to collinear."""
    root, sigma, count = np.asarray(moments.root), np.asarray(moments.macro_sigma), moments.n_macro
    regressors = root[:-count, :-count]
    units = np.outer(np.diag(sigma), 1 / np.linalg.norm(regressors, axis=1))
    best = equations.Equations(root[-count:, :-count] @ np.linalg.inv(regressors), sigma).named()
    scales = equations.Equations(units, np.array(0.01)).named()
    return {name: (np.asarray(best[name]), np.asarray(scales[name])) for name in best}
