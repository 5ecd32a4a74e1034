"""The JSZ prior, and the posterior with λ and σ_e integrated out that the default sampler targets."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.special import gammaln

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.core.priors import ShockPrior
from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.models.jsz import coordinates
from dtsm_jax.models.jsz.bound.validity import Limit
from dtsm_jax.models.jsz.likelihood import Moments, Section, best_p_likelihood, profile, section
from dtsm_jax.models.jsz.macro.equations import Equations
from dtsm_jax.support.arrays import Numeric, Scalar


class Prior(NamedTuple):
    """The prior's numbers."""

    models: ModelPrior
    price_variance: Float[Numeric, " element"]
    spike_variance: Float[Numeric, " element"]
    """The variance of an excluded risk price: zero for a point mass."""
    shocks: ShockPrior
    limit: Limit | None = None
    """Under a bound, a further term that needs the forward rates."""

    def variances(self, included: Bool[Array, " element"]) -> Float[Array, " element"]:
        """Return the prior variance of each risk price in one model."""
        return jnp.where(included, self.price_variance, self.spike_variance)

    def log_prob(self, k_inf: Array, sigma: Array) -> Float[Array, ""]:
        """Return the log prior density of k_inf, φ and the entries of Σ."""
        return gammaln(len(sigma) + 1) - (LOG_TWO_PI + k_inf**2) / 2 + self.shocks.log_prob(sigma)


class Posterior(NamedTuple):
    """The data and the prior, passed to compiled code as one argument."""

    moments: Moments
    prior: Prior
    error_shape: Scalar
    """The shape of σ_e²'s inverse-gamma conditional."""
    error_constant: Scalar


def build_posterior(moments: Moments, prior: Prior) -> Posterior:
    """Return the posterior's numbers."""
    shape = prior.shocks.error_shape + moments.n_errors / 2
    return Posterior(moments, prior, shape, gammaln(shape) - moments.n_errors * LOG_TWO_PI / 2)


class Collapsed(NamedTuple):
    """A point of the collapsed posterior, with what completes it to a draw."""

    k_inf: Float[Array, ""]
    phi_q: Float[Array, " factor"]
    sigma: Float[Array, "factor factor"]
    prices: Float[Array, " element"]
    error_scale: Float[Numeric, ""]
    """The scale of σ_e²'s inverse-gamma conditional."""
    k_sd: Float[Array, ""]
    """The change in k_inf for each unit of its coordinate."""
    macro: Equations | None = None


class Point(NamedTuple):
    """What follows from the coordinates of φ and Σ."""

    posterior: Posterior
    phi_q: Float[Array, " factor"]
    sigma: Float[Array, "factor factor"]
    log_jacobian: Float[Array, ""]
    section: Section

    @classmethod
    def at(cls, posterior: Posterior, position: Float[Array, " dim"]) -> "Point":
        """Return the point at a position, whose last coordinate is that of k_inf."""
        moments, size = posterior.moments, len(posterior.moments.sigma)
        phi_q, root_jacobian = coordinates.to_roots(position[:size])
        sigma, sigma_jacobian = to_sigma(position[size:-1], moments.sigma)
        return cls(posterior, phi_q, sigma, root_jacobian + sigma_jacobian, section(phi_q, sigma, moments))

    @property
    def k_precision(self) -> Float[Array, ""]:
        """What the cross-section of yields alone tells of k_inf."""
        error_scale = self.posterior.prior.shocks.error_scale + self.section.least_squares / 2
        return self.section.k_curvature * self.posterior.error_shape / error_scale

    def given(self, root: Float[Array, "column column"], sum_of_squares: Array) -> "Point":
        """Return the point with another path of the factors, which holds for one value of k_inf."""
        moments = self.posterior.moments.with_root(root)
        peak = best_p_likelihood(self.sigma, moments)
        at = self.section._replace(
            least_squares=sum_of_squares, k_curvature=jnp.zeros(()), best_log_likelihood=peak
        )
        return self._replace(posterior=self.posterior._replace(moments=moments), section=at)

    def completed(
        self, k_inf: Array, k_sd: Array, p_likelihood: Array, prices: Array, included: Array
    ) -> tuple[Array, Collapsed]:
        """Return the log density and the draw, given the P-likelihood with λ integrated out."""
        posterior, prior = self.posterior, self.posterior.prior
        error_scale = prior.shocks.error_scale + self.section.sum_of_squares(k_inf) / 2
        log_density = (
            (posterior.error_constant - posterior.error_shape * jnp.log(error_scale))
            + self.section.capped(p_likelihood)
            + (prior.log_prob(k_inf, self.sigma) + prior.models.log_prob(included))
            + (self.log_jacobian + jnp.log(k_sd))
        )
        return log_density, Collapsed(k_inf, self.phi_q, self.sigma, prices, error_scale, k_sd)


def collapsed_density(
    posterior: Posterior,
    position: Float[Array, " dim"],
    included: Bool[Array, " element"],
    noise: Float[Array, " element"],
) -> tuple[Array, Array, Collapsed]:
    """Return the log density without the stationarity cut, an unbiased estimate of the cut, and the draw.

    The position holds the coordinates of φ and Σ, then the distance of k_inf from its conditional
    mode, in standard errors. `noise` draws λ from its conditional, along with its mirror image about the
    mean. The share of the two that make Φ stationary estimates the cut, and a stationary one is kept.
    """
    point, variance = Point.at(posterior, position), posterior.prior.variances(included)
    at = point.section
    integrated = profile(at, variance, variance > 0, posterior.moments)
    k_sd = 1 / jnp.sqrt(point.k_precision + integrated.curvature + 1)
    move = k_sd**2 * (integrated.slope - at.k_best) + k_sd * position[-1]
    p_likelihood, given = integrated.at(move)

    mean, deviation = given.mean_and_deviation(noise)
    first, mirror = (is_stationary(at.p_transition(mean + sign * deviation)) for sign in (1, -1))
    prices = mean + jnp.where(first, deviation, -deviation)
    log_density, draw = point.completed(at.k_best + move, k_sd, p_likelihood, prices, included)
    return log_density, (1.0 * first + mirror) / 2, draw
