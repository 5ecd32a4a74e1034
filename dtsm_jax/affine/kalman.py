"""The Kalman filter and smoother, and the sampler of Carter and Kohn (1994).

    x' = μ + Φ x + shock,   y = a + B x + error,   with independent errors

A missing value is NaN, and an error variance may be zero. Series enter one at a time (Koopman and Durbin
2000), so no matrix of the observations' size is inverted. Each update has Joseph's form, a sum of two
semidefinite terms, which keeps covariances valid over any number of dates without jitter.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.support.arrays import Numeric, Tree
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import cholesky, matmul, matvec, positive_inverse, sandwich

LOG_TWO_PI = float(np.log(2 * np.pi))

Observations = Float[Numeric, "date series"]

_DOUBLINGS = 32
_NO_VARIANCE = 1e-26


class Gaussian(NamedTuple):
    """A normal distribution of the state, or one for each date."""

    mean: Float[Array, "*date state"]
    covariance: Float[Array, "*date state state"]

    def advanced(self, dynamics: VAR, shock_covariance: Array) -> "Gaussian":
        """Return the distribution one period later."""
        return Gaussian(
            dynamics.intercept + matvec(dynamics.transition, self.mean),
            sandwich(dynamics.transition, self.covariance) + shock_covariance,
        )


class StateSpace(NamedTuple):
    """A linear Gaussian state-space model."""

    dynamics: VAR
    shock_covariance: Float[Array, "state state"]
    measurement: Loadings
    """With a first axis of phases, if the loadings change over time."""
    error_variance: Float[Array, " series"]
    initial: Gaussian
    """The state on the first date, before anything is observed."""
    phases: Numeric | None = None
    """Which loadings each date has, if they change."""


def phase_loadings(system: StateSpace, phases: Numeric | None) -> Loadings:
    """Return the loadings in one phase or in many. None gives the constant ones."""
    return jax.tree.map(
        lambda each: each if phases is None else jnp.asarray(each)[phases], system.measurement
    )


class Filtered(NamedTuple):
    """The filter's output by date."""

    log_densities: Float[Array, "date series"]
    """Of each value, given earlier dates and the series before it. A missing value has zero."""
    predicted: Gaussian
    updated: Gaussian


def stationary_state(dynamics: VAR, shock_covariance: Float[Array, "state state"]) -> Gaussian:
    """Return the stationary distribution, by doubling the horizon.

    Every root must be inside the unit circle. Under `jit` or `vmap`, that cannot be checked.
    """
    require_float64(dynamics, shock_covariance)
    is_known = not isinstance(dynamics.transition, jax.core.Tracer)
    if is_known and (root := np.abs(np.linalg.eigvals(dynamics.transition)).max()) >= 1:
        raise InputError(f"Dynamics with a root of {root:g} have no stationary state. Give an initial one.")

    def double(_: Array, law: tuple[Array, Gaussian]) -> tuple[Array, Gaussian]:
        power, state = law
        return matmul(power, power), state.advanced(VAR(state.mean, power), state.covariance)

    return jax.lax.fori_loop(
        0, _DOUBLINGS, double, (dynamics.transition, Gaussian(dynamics.intercept, shock_covariance))
    )[1]


def kalman_filter(system: StateSpace, observations: Observations) -> Filtered:
    """Return the state given the data up to each date. The log-likelihood is the sum of `log_densities`."""
    require_float64(system, observations)
    if np.shape(observations)[1:] != (n_series := len(system.error_variance),):
        raise InputError(
            f"observations must have the shape (dates, {n_series}), not {np.shape(observations)}."
        )
    return jax.lax.scan(
        functools.partial(_filter_step, system), system.initial, (observations, system.phases)
    )[1]


def filter_to_end(system: StateSpace, observations: Observations) -> tuple[Float[Array, ""], Gaussian]:
    """Return the log-likelihood and the prediction for the next date, keeping nothing by date."""

    def step(carry: tuple[Array, Gaussian], today: tuple) -> tuple[tuple[Array, Gaussian], None]:
        following, filtered = _filter_step(system, carry[1], today)
        return (carry[0] + filtered.log_densities.sum(), following), None

    return jax.lax.scan(step, (jnp.zeros(()), system.initial), (observations, system.phases))[0]


def _filter_step(system: StateSpace, predicted: Gaussian, today: tuple) -> tuple[Gaussian, Filtered]:
    values, phase = today
    loadings = phase_loadings(system, phase)
    updated, densities = jax.lax.scan(_observe, predicted, (values, *loadings, system.error_variance))
    return updated.advanced(system.dynamics, system.shock_covariance), Filtered(densities, predicted, updated)


def _observe(state: Gaussian, series: tuple) -> tuple[Gaussian, Array]:
    value, intercept, slope, error_variance = series
    spread = matvec(state.covariance, slope)
    variance = jnp.sum(slope * spread) + error_variance
    is_seen = ~jnp.isnan(value) & ~(
        jnp.abs(variance) < _NO_VARIANCE
    )  # A value known beforehand says nothing.
    surprise = jnp.where(is_seen, jnp.nan_to_num(value) - intercept - jnp.sum(slope * state.mean), 0.0)
    variance = jnp.where(is_seen, variance, 1.0)
    gain = is_seen * spread / variance

    # (I − k b') P (I − k b')' + r k k', in two steps of rank one.
    half = state.covariance - gain[:, None] * spread
    covariance = half - (matvec(half, slope) - error_variance * gain)[:, None] * gain
    density = is_seen * -(LOG_TWO_PI + jnp.log(variance) + surprise**2 / variance) / 2
    return Gaussian(state.mean + gain * surprise, (covariance + covariance.T) / 2), density


def kalman_smoother(system: StateSpace, observations: Observations) -> Gaussian:
    """Return the state on each date given all the data."""
    filtered = kalman_filter(system, observations)

    def step(later: Gaussian, today: Gaussian) -> tuple[Gaussian, Gaussian]:
        state = later.advanced(*_backward(system, today))
        return state, state

    earlier, last = _split_last(filtered.updated)
    return _with_last(jax.lax.scan(step, last, earlier, reverse=True)[1], last)


def sample_states(
    rng_key: PRNGKeyArray, system: StateSpace, observations: Observations
) -> Float[Array, "date state"]:
    """Return one path of the state from its distribution given all the data."""
    updated = kalman_filter(system, observations).updated
    (earlier, noise), (last, last_noise) = _split_last(
        (updated, jax.random.normal(rng_key, updated.mean.shape))
    )

    def step(later: Array, today: tuple[Gaussian, Array]) -> tuple[Array, Array]:
        (intercept, gain), covariance = _backward(system, today[0])
        state = intercept + matvec(gain, later) + matvec(cholesky(covariance), today[1])
        return state, state

    final = last.mean + matvec(cholesky(last.covariance), last_noise)
    return _with_last(jax.lax.scan(step, final, (earlier, noise), reverse=True)[1], final)


def _backward(system: StateSpace, today: Gaussian) -> tuple[VAR, Array]:
    """Return the regression of today's state on tomorrow's, and its residual covariance."""
    transition, tomorrow = (
        system.dynamics.transition,
        today.advanced(system.dynamics, system.shock_covariance),
    )
    # Lags of an exact series have no variance of their own. Giving them some yields a generalised inverse.
    is_known = jnp.diag(cholesky(jax.lax.stop_gradient(tomorrow.covariance))) == 0
    precision = positive_inverse(tomorrow.covariance + jnp.diag(1.0 * is_known))[0]
    gain = matmul(matmul(today.covariance, transition.T), precision)
    kept = jnp.eye(len(gain)) - matmul(gain, transition)
    covariance = sandwich(kept, today.covariance) + sandwich(gain, system.shock_covariance)
    return VAR(today.mean - matvec(gain, tomorrow.mean), gain), covariance


def _split_last(tree: Tree) -> tuple[Tree, Tree]:
    return jax.tree.map(lambda each: each[:-1], tree), jax.tree.map(lambda each: each[-1], tree)


def _with_last(earlier: Tree, last: Tree) -> Tree:
    return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), earlier, last)
