"""The data date by date, given one draw: their density and their simulation.

Measurement errors are normal and lie in the null space of W, so the portfolios W y carry no error.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.affine.bonds import AffineModel, Loadings, yield_loadings
from dtsm_jax.affine.bound import Forwards, bounded_yields, forward_loadings
from dtsm_jax.affine.dynamics import simulate_path
from dtsm_jax.affine.jsz import jsz_pricing
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.affine.shadow import Solution, shadow_factors
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.models.jsz.macro.equations import pricing_part, whole_model
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.small import lower_inverse

Pricing = Loadings | Forwards
"""What turns one draw's factors into the model's yields."""


class Observed(NamedTuple):
    """The data by date. With no macro series that table has no columns, and with no bound it is −∞."""

    yields: Float[Numeric, "date maturity"]
    macro: Float[Numeric, "date macro"]
    bound: Float[Numeric, " date"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observer:
    """Ties a draw to the data of one model. Its methods suit `jit` and `vmap`."""

    weights: Float[np.ndarray, "factor maturity"]
    projection: Float[np.ndarray, "maturity maturity"]
    """Onto the rows of W."""
    log_volume: Scalar
    periods: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    periods_per_year: float = dataclasses.field(metadata={"static": True})
    is_bounded: bool = dataclasses.field(metadata={"static": True})

    def pricing(self, model: AffineModel) -> Pricing:
        """Return the loadings of the model's own yields, or under a bound those of the forward rates."""
        own = pricing_part(model, len(self.weights))
        if self.is_bounded:
            return forward_loadings(*own, max(self.periods), self.periods_per_year)
        return yield_loadings(*own, self.periods, self.periods_per_year)

    def fitted(self, pricing: Pricing, factors: Array, bound: Numeric) -> Float[Numeric, "date maturity"]:
        """Return the model's yields."""
        if isinstance(pricing, Forwards):
            return bounded_yields(pricing, factors, bound, self.periods)
        return pricing.at(factors)

    def read(self, pricing: Pricing, data: Observed) -> Solution:
        """Return the states, with the macro series after the factors, and the yields' errors."""
        if isinstance(pricing, Forwards):
            found = shadow_factors(pricing, self.weights, self.periods, data.yields, data.bound)
        else:
            factors = jnp.asarray(data.yields @ self.weights.T)
            found = Solution(factors, jnp.asarray(data.yields - pricing.at(factors)), jnp.zeros(len(factors)))
        return found._replace(factors=jnp.concatenate([found.factors, data.macro], axis=1))

    def states(self, model: AffineModel, data: Observed) -> Float[Array, "date state"]:
        """Return the states that one draw reads off the data."""
        return self.read(self.pricing(model), data).factors

    def log_density(self, model: AffineModel, sigma_e: Array, data: Observed) -> Float[Array, " date"]:
        """Return the log density of each date's data given the last, and given the first portfolios."""
        return self.log_density_given(model, self.pricing(model), sigma_e, data)

    def log_density_given(
        self, model: AffineModel, pricing: Pricing, sigma_e: Array, data: Observed
    ) -> Float[Array, " date"]:
        """Return the same, for a draw whose pricing is known. Yields that it cannot price have no density."""
        states, errors, log_jacobians = self.read(pricing, data)
        n_errors = errors.shape[1] - len(self.weights)
        cross_section = (
            -(n_errors * (LOG_TWO_PI + 2 * jnp.log(sigma_e)) + jnp.sum((errors / sigma_e) ** 2, 1)) / 2
        )
        surprises = states[1:] - model.p.intercept - states[:-1] @ model.p.transition.T
        shocks = surprises @ lower_inverse(model.sigma).T
        transitions = -jnp.sum(LOG_TWO_PI + shocks**2, axis=1) / 2 - jnp.log(jnp.diag(model.sigma)).sum()
        densities = cross_section.at[1:].add(transitions + self.log_volume - log_jacobians[1:])
        return jnp.where(jnp.isnan(densities), -jnp.inf, densities)

    def simulate(
        self,
        key: PRNGKeyArray,
        model: AffineModel,
        sigma_e: Array,
        first: Float[Array, " state"],
        bound: Numeric,
    ) -> Observed:
        """Return a new history, as long as `bound`, whose states start at `first`."""
        shock_key, error_key = jax.random.split(key)
        shocks = jax.random.normal(shock_key, (len(bound) - 1, len(first))) @ model.sigma.T
        states = jnp.vstack([first, simulate_path(model.p, first, shocks)])
        return self._measure(error_key, self.pricing(model), sigma_e, states, bound)

    def replicate(self, key: PRNGKeyArray, model: AffineModel, sigma_e: Array, data: Observed) -> Observed:
        """Return data drawn from the densities of `log_density`: each date given the observed last one."""
        (shock_key, error_key), pricing = jax.random.split(key), self.pricing(model)
        states = self.read(pricing, data).factors
        shocks = jax.random.normal(shock_key, states[1:].shape) @ model.sigma.T
        following = model.p.intercept + states[:-1] @ model.p.transition.T + shocks
        return self._measure(error_key, pricing, sigma_e, states.at[1:].set(following), data.bound)

    def _measure(
        self, key: PRNGKeyArray, pricing: Pricing, sigma_e: Array, states: Array, bound: Numeric
    ) -> Observed:
        factors, macro = jnp.split(states, [len(self.weights)], axis=1)
        fitted = self.fitted(pricing, factors, bound)
        errors = sigma_e * jax.random.normal(key, fitted.shape)
        return Observed(fitted + errors - errors @ self.projection, macro, bound)


def observer_of(moments: Moments, is_bounded: bool) -> Observer:
    """Return the observer of the yields that have these moments."""
    weights, periods = moments.weights, tuple(moments.periods.tolist())
    projection, per_year = np.linalg.pinv(weights) @ weights, float(moments.periods_per_year)
    return Observer(weights, projection, moments.log_volume, periods, per_year, is_bounded)


@compiled
def affine_model(observer: Observer, params: dict[str, Array]) -> AffineModel:
    """Return the common record of one draw, in a form that can be differentiated."""
    bonds = jnp.asarray(observer.weights), observer.periods, observer.periods_per_year
    return whole_model(*jsz_pricing(params["k_inf"], params["phi_q"], params["sigma"], *bonds), params)


states = compiled(Observer.states)
simulate = compiled(Observer.simulate)
log_density = compiled(Observer.log_density)
