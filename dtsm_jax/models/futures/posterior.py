"""The futures posterior: given the factors, and with them integrated out."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from dtsm_jax.affine import steady
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.core import risk_prices
from dtsm_jax.core.priors import ShockPrior
from dtsm_jax.core.shocks import from_sigma, to_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.kernels.regression import Regression, conditional
from dtsm_jax.models.futures.design import N_FACTORS, Design, contract_loadings, is_admissible, q_transition
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.small import lower_inverse, matmul

N_CURVED = 2
"""The first coordinates are the logit of ρ and log σ_e. Those of Σ follow."""


class Prior(NamedTuple):
    """The prior's numbers. ρ is uniform."""

    models: ModelPrior
    """Over all twelve risk prices, with λ₀ always free."""
    price_variance: Scalar
    shocks: ShockPrior

    def log_prob(self, params: Mapping[str, Array], included: Bool[Array, " 12"]) -> Float[Array, ""]:
        """Return the log density of ρ, the entries of Σ, σ_e² and the free risk prices, before the cut."""
        prices, variance = risk_prices.join(params["lambda0"], params["lambda1"]), params["sigma_e"] ** 2
        return (
            self.shocks.log_prob(params["sigma"])
            - ((self.shocks.error_shape + 1) * jnp.log(variance) + self.shocks.error_scale / variance)
            + jnp.sum(included * norm.logpdf(prices, 0.0, jnp.sqrt(self.price_variance)))
        )


@compiled
@functools.partial(jax.vmap, in_axes=(None, 0))
def log_priors(prior: Prior, params: Mapping[str, Array]) -> Array:
    """Return each draw's log prior density, as one of σ_e and not of its square, with the cut."""
    included = jnp.isneginf(prior.models.log_excluded)
    if "gamma" in params:
        included = included.at[N_FACTORS:].set(params["gamma"] == 1)
    value = prior.log_prob(params, included) + prior.models.log_prob(included)
    transition = q_transition(params["rho"]) + matmul(params["sigma"], params["lambda1"])
    return jnp.where(is_admissible(transition), value + jnp.log(2 * params["sigma_e"]), -jnp.inf)


class Transitions(NamedTuple):
    """The moments of a path of the factors that its P-likelihood needs.

    Z is a constant and the lagged factors.
    """

    gram: Float[Numeric, "4 4"]
    cross: Float[Numeric, "3 4"]
    """The sum of ΔX Z'. Changes keep the digits that levels would lose."""
    squares: Float[Numeric, "3 3"]

    def regression(self, rho: Array, sigma: Array) -> tuple[Regression, Float[Array, ""]]:
        """Return the P-likelihood as a regression in λ, and its value at λ = 0."""
        inverse, drift = (
            lower_inverse(sigma),
            jnp.pad(q_transition(rho) - np.eye(N_FACTORS), ((0, 0), (1, 0))),
        )
        cross = self.cross - matmul(drift, self.gram)
        squares = self.squares - matmul(drift, self.cross.T) - matmul(cross, drift.T)
        per_date = jnp.log(jnp.diag(sigma)).sum() + N_FACTORS * LOG_TWO_PI / 2
        at_zero = -jnp.sum(matmul(inverse, squares) * inverse) / 2 - self.gram[0, 0] * per_date
        return Regression(jnp.kron(self.gram, np.eye(N_FACTORS)), matmul(inverse, cross).T.ravel()), at_zero


def transitions(path: Numeric, xp: ModuleType = jnp) -> Transitions:
    """Return the moments of one path."""
    lagged, changes = xp.concatenate([xp.ones((len(path) - 1, 1)), path[:-1]], axis=1), path[1:] - path[:-1]
    return Transitions(lagged.T @ lagged, changes.T @ lagged, changes.T @ changes)


class Posterior(NamedTuple):
    """The data and the prior, with the expected moments of the factors near the mode."""

    design: Design
    prior: Prior
    guide: Transitions
    reference: Float[Numeric, "3 3"]
    """The Σ that its coordinates are measured from."""
    prior_power: Scalar = np.float64(1)

    def log_density(
        self, position: Float[Array, " 8"], prices: Float[Array, " 12"], included: Array
    ) -> tuple[Array, Array, dict]:
        """Return the log density before the cut, whether the cut admits the point, and the parameters."""
        params, log_jacobian = to_params(position, self.reference)
        params["lambda0"], params["lambda1"] = risk_prices.split(prices)
        system = self.design.state_space(params)
        log_prior = (
            self.prior.log_prob(params, included) + self.prior.models.log_prob(included) + log_jacobian
        )
        value = steady.log_likelihood(system, self.design.observations, self.design.schedule)
        return value + self.prior_power * log_prior, is_admissible(system.dynamics.transition), params


def density(
    posterior: Posterior, position: Array, included: Array, noise: Array
) -> tuple[Array, Array, dict]:
    """Return the density in the default sampler's form, with λ drawn from its closed form given the factors.

    That closed form uses the guide's moments, so it is only close to λ's conditional. The draw's exact
    density is divided by the closed form's, which corrects for the difference.
    """
    shared = to_params(position, posterior.reference)[0]
    variance = jnp.full(len(included), posterior.prior.price_variance)
    closed_form = conditional(
        posterior.guide.regression(shared["rho"], shared["sigma"])[0], variance, included
    )
    value, is_allowed, params = posterior.log_density(
        position, jnp.add(*closed_form.mean_and_deviation(noise)), included
    )
    log_closed_form = jnp.sum(included * (norm.logpdf(noise) + jnp.log(jnp.diag(closed_form.root))))
    return value - log_closed_form, 1.0 * is_allowed, params


def to_params(position: Float[Array, " 8"], reference: Numeric) -> tuple[dict[str, Array], Float[Array, ""]]:
    """Return ρ, Σ and σ_e, and the log Jacobian."""
    rho, (sigma, log_jacobian) = 1 / (1 + jnp.exp(-position[0])), to_sigma(position[N_CURVED:], reference)
    params = {"rho": rho, "sigma": sigma, "sigma_e": jnp.exp(position[1])}
    return params, log_jacobian + jnp.log(2 * rho * (1 - rho)) + 2 * position[1]


def from_params(params: Params, reference: np.ndarray) -> np.ndarray:
    """Undo `to_params`, for one draw or many."""
    first = np.stack([np.log(params["rho"] / (1 - params["rho"])), np.log(params["sigma_e"])], axis=-1)
    return np.concatenate([first, from_sigma(params["sigma"], reference)], axis=-1)


def rough_estimates(design: Design) -> list[tuple[Params, np.ndarray]]:
    """Return ρ, Σ and σ_e from least-squares factors, and those factors on the dates that determine them.

    There is an estimate for each ρ on a wide grid that fits better than its neighbours, the best first.
    """
    is_usable = (~np.isnan(design.observations)).sum(axis=1) > N_FACTORS
    is_seen, rates = ~np.isnan(design.observations[is_usable]), np.nan_to_num(design.observations[is_usable])

    def cross_sections(rho: float) -> tuple[float, np.ndarray, float]:
        slope = np.asarray(contract_loadings(jnp.asarray(rho), design.first_days, design.quarter.days))
        slope = is_seen[..., None] * (slope if design.phases is None else slope[design.phases[is_usable]])
        factors = np.linalg.solve(slope.mT @ slope + 1e-8 * np.eye(N_FACTORS), slope.mT @ rates[..., None])
        return float(np.sum((rates - (slope @ factors)[..., 0]) ** 2)), factors[..., 0], rho

    def estimate(squares: float, factors: np.ndarray, rho: float) -> tuple[Params, np.ndarray]:
        # Over a week, the factors' own noise counts for less.
        weekly = np.cov((factors[5:] - factors[:-5]).T) / 5
        return {
            "rho": np.array(rho),
            "sigma": np.linalg.cholesky(weekly + 1e-12 * np.eye(N_FACTORS)),
            "sigma_e": np.array(max(np.sqrt(squares / (is_seen.sum() - factors.size)), 1e-4)),
        }, factors

    fits = [cross_sections(rho) for rho in np.exp(-np.geomspace(0.02, 2, 24) / design.quarter.days)]
    squares = np.array([np.inf, *(found[0] for found in fits), np.inf])
    (lowest,) = np.nonzero((squares[1:-1] < squares[:-2]) & (squares[1:-1] <= squares[2:]))
    return [estimate(*found) for found in sorted((fits[index] for index in lowest), key=lambda each: each[0])]
