"""The yields date by date, given one draw: their density and their simulation.

Measurement errors are normal and lie in the null space of W, so the factors W y carry no error.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.affine.bonds import AffineModel, Loadings, yield_loadings
from dtsm_jax.affine.dynamics import VAR, simulate_path
from dtsm_jax.affine.jsz import jsz_pricing
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.support.arrays import Scalar
from dtsm_jax.support.small import lower_inverse

Yields = Float[Array, "date maturity"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Observer:
    """Ties a draw to the yields of one model. Its methods suit `jit` and `vmap`."""

    weights: Float[np.ndarray, "factor maturity"]
    projection: Float[np.ndarray, "maturity maturity"]
    """Onto the rows of W."""
    log_volume: Scalar
    periods: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    periods_per_year: float = dataclasses.field(metadata={"static": True})

    def log_density(self, model: AffineModel, sigma_e: Array, yields: Yields) -> Float[Array, " date"]:
        """Return the log density of each date's yields given the last. The first date's factors are given."""
        return self.log_density_given(model, self.loadings(model), sigma_e, yields)

    def log_density_given(
        self, model: AffineModel, loadings: Loadings, sigma_e: Array, yields: Yields
    ) -> Float[Array, " date"]:
        """Return the same, for a draw whose yield loadings are known."""
        factors = yields @ self.weights.T
        errors = yields - loadings.at(factors)
        n_errors = yields.shape[1] - factors.shape[1]
        cross_section = (
            -(n_errors * (LOG_TWO_PI + 2 * jnp.log(sigma_e)) + jnp.sum((errors / sigma_e) ** 2, 1)) / 2
        )
        shocks = (factors[1:] - model.p.intercept - factors[:-1] @ model.p.transition.T) @ lower_inverse(
            model.sigma
        ).T
        transitions = -jnp.sum(LOG_TWO_PI + shocks**2, axis=1) / 2 - jnp.log(jnp.diag(model.sigma)).sum()
        return cross_section.at[1:].add(transitions + self.log_volume)

    def simulate(
        self,
        key: PRNGKeyArray,
        model: AffineModel,
        sigma_e: Array,
        first: Float[Array, " factor"],
        n_dates: int,
    ) -> Yields:
        """Return a new history of yields whose factors start at `first`."""
        shock_key, error_key = jax.random.split(key)
        shocks = jax.random.normal(shock_key, (n_dates - 1, len(first))) @ model.sigma.T
        return self._measure(
            error_key, model, sigma_e, jnp.vstack([first, simulate_path(model.p, first, shocks)])
        )

    def replicate(self, key: PRNGKeyArray, model: AffineModel, sigma_e: Array, yields: Yields) -> Yields:
        """Return yields drawn from the densities of `log_density`: each date given the observed last one."""
        shock_key, error_key = jax.random.split(key)
        factors = jnp.asarray(yields @ self.weights.T)
        shocks = jax.random.normal(shock_key, factors[1:].shape) @ model.sigma.T
        following = model.p.intercept + factors[:-1] @ model.p.transition.T + shocks
        return self._measure(error_key, model, sigma_e, factors.at[1:].set(following))

    def loadings(self, model: AffineModel) -> Loadings:
        """Return the loadings of the model's own yields."""
        return yield_loadings(model.short_rate, model.q, model.sigma, self.periods, self.periods_per_year)

    def _measure(self, key: PRNGKeyArray, model: AffineModel, sigma_e: Array, factors: Array) -> Yields:
        fitted = self.loadings(model).at(factors)
        errors = sigma_e * jax.random.normal(key, fitted.shape)
        return fitted + errors - errors @ self.projection


def observer_of(moments: Moments) -> Observer:
    """Return the observer of the yields that have these moments."""
    weights, periods = moments.weights, tuple(moments.periods.tolist())
    projection = np.linalg.pinv(weights) @ weights
    return Observer(weights, projection, moments.log_volume, periods, float(moments.periods_per_year))


@jax.jit
def affine_model(observer: Observer, params: dict[str, Array]) -> AffineModel:
    """Return the common record of one draw, in a form that can be differentiated."""
    sigma, bonds = (
        params["sigma"],
        (jnp.asarray(observer.weights), observer.periods, observer.periods_per_year),
    )
    short_rate, q = jsz_pricing(params["k_inf"], params["phi_q"], sigma, *bonds)
    return AffineModel(
        short_rate, q, VAR(q.intercept + params["lambda0"], q.transition + params["lambda1"]), sigma
    )
