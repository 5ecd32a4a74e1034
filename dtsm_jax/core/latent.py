"""What models with latent factors share: everything that follows from a draw's state-space form."""

import functools
from collections.abc import Mapping
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine import steady
from dtsm_jax.affine.bonds import AffineModel, Loadings
from dtsm_jax.affine.dynamics import simulate_path
from dtsm_jax.affine.kalman import Gaussian, StateSpace, kalman_filter, sample_states
from dtsm_jax.affine.small import cholesky, lower_inverse, matvec
from dtsm_jax.core.model import Model, Params, Paths
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_BATCH = 1024
PATH_BATCH = 125
_PATH_VALUES = 2**23
_MOST_PATHS = 2000


class Design(Protocol):
    """A pytree of a model's data and constants, which compiled code takes as an argument."""

    @property
    def observations(self) -> Any:
        """By date and series, with NaN for a missing value."""

    @property
    def schedule(self) -> steady.Schedule:
        """How to filter them."""

    def affine_model(self, params: Mapping[str, Any]) -> AffineModel:
        """Return the common record of one draw."""

    def state_space(self, params: Mapping[str, Any]) -> StateSpace:
        """Return the state-space form of one draw."""


class LatentModel(Model):
    """A model whose factors are integrated out of the likelihood by the Kalman filter."""

    _design: Any
    _has_latent_factors = True
    _has_exact_series = False

    @in_float64
    def log_likelihood(self, params: Mapping[str, Any]) -> float:
        """Return the log density of the data, with all constants and with the factors integrated out."""
        value = float(_log_likelihood(self._design, self._checked_params(params)))
        if not np.isfinite(value):
            raise InputError(
                "These parameters give no finite likelihood. Check that the dynamics are stable."
            )
        return value

    @in_float64
    def _affine_models(self, draws: Params) -> AffineModel:
        return in_batches(functools.partial(_affine_models, self._design), draws, _BATCH)

    @in_float64
    def _paths(self, draws: Params, panel: Any = None) -> Paths:
        """Draw a path for evenly spaced draws. Paths are never stored, and their number is limited."""
        design, dates = (self._design, self.panel.dates) if panel is None else self._design_on(panel)
        count = int(np.clip(_PATH_VALUES // (len(dates) * len(self.factor_names)), 750, _MOST_PATHS))
        index = np.arange(count) * len(draws["sigma_e"]) // count
        return Paths(self._sampled_paths(design, take(draws, index)), dates, index)

    def _sampled_paths(self, design: Design, draws: Params) -> np.ndarray:
        rows = (
            np.arange(len(draws["sigma_e"])),
            {name: each for name, each in draws.items() if name != "gamma"},
        )
        return in_batches(
            lambda batch: _sample_paths(design, not self._has_exact_series, *batch), rows, PATH_BATCH
        )

    def _design_on(self, panel: Any) -> tuple[Design, pd.DatetimeIndex]:
        """Return the design that filters another panel with this model's constants, and its dates."""
        raise NotImplementedError

    @in_float64
    def _log_likelihoods(self, draws: Params) -> np.ndarray:
        n_rates = len(self.maturities)
        return in_batches(
            lambda batch: np.sum(_densities(self._design, batch, n_rates)[..., 0], axis=1), draws, PATH_BATCH
        )

    def _pointwise(self, draws: Params) -> np.ndarray:
        return self._densities(draws, slice(None))[..., 1]

    @in_float64
    def _densities(self, draws: Params, dates: Any) -> np.ndarray:
        """Return the log density given the past, by draw and date, of all series and of the rates alone."""
        n_rates = len(self.maturities)
        return in_batches(
            lambda batch: np.asarray(_densities(self._design, batch, n_rates))[:, dates], draws, PATH_BATCH
        )

    @in_float64
    def _replicate(self, draws: Params, seed: int) -> np.ndarray:
        rows = jax.random.split(jax.random.key(seed), len(draws["sigma_e"])), draws
        return in_batches(lambda batch: _replicate(self._design, *batch), rows, PATH_BATCH)[
            ..., : len(self.maturities)
        ]

    def _measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        sds = draws["sigma_e"].reshape(len(draws["sigma_e"]), -1)
        return sds * rng.standard_normal((len(sds), len(self.maturities)))

    @in_float64
    def _simulated(
        self, design: Design, params: Mapping[str, Any], n_dates: int, seed: int, first: Any = None
    ) -> np.ndarray:
        key, count = jax.random.key(valid_seed(seed)), whole_number("n_dates", n_dates, 1)
        system = _state_space(design, self._checked_params(params))
        if first is not None:
            system = system._replace(initial=Gaussian(first, 0 * system.shock_covariance))
        values = np.asarray(simulate(key, system, count))
        if not np.isfinite(values).all():
            raise InputError("The simulated rates overflow, because the dynamics are explosive.")
        return values


@functools.partial(jax.jit, static_argnums=2)
def simulate(key: Array, system: StateSpace, n_dates: int) -> Array:
    """Return a new history of every series."""
    first_key, shock_key, error_key = jax.random.split(key, 3)
    size = len(system.shock_covariance)
    first = system.initial.mean + cholesky(system.initial.covariance) @ jax.random.normal(first_key, (size,))
    shocks = jax.random.normal(shock_key, (n_dates - 1, size)) @ cholesky(system.shock_covariance).T
    return _measure(error_key, system, jnp.vstack([first, simulate_path(system.dynamics, first, shocks)]))


def collapsed(system: StateSpace, observations: Array) -> tuple[StateSpace, Array]:
    """Return a system with one series for each state, and the same distribution of the states given the data.

    Every series must have an error. With information C = L L' and score d on a date, the new series are L⁻¹d.
    """
    intercept, slope = system._loadings(system.phases)
    weights, size = ~jnp.isnan(observations) / system.error_variance, slope.shape[-1]
    shape = "j" if system.phases is None else "tj"
    information = jnp.einsum(f"tj,{shape}ab->tab", weights, slope[..., None] * slope[..., None, :])
    score = jnp.einsum(f"tj,{shape}a->ta", weights * jnp.nan_to_num(observations - intercept), slope)
    roots = jax.vmap(cholesky)(information)
    is_informed = jnp.diagonal(roots, axis1=1, axis2=2) > 0
    inverses = jax.vmap(lower_inverse)(roots + ~is_informed[..., None] * jnp.eye(size))
    measurement = Loadings(jnp.zeros_like(score), roots.mT)
    shorter = system._replace(
        measurement=measurement, error_variance=jnp.ones(size), phases=jnp.arange(len(score))
    )
    return shorter, jax.vmap(matvec)(inverses, score)


def _measure(key: Array, system: StateSpace, states: Array) -> Array:
    intercept, slope = system._loadings(system.phases)
    exact = intercept + jnp.sum(slope * states[:, None], axis=-1)
    return exact + jnp.sqrt(system.error_variance) * jax.random.normal(key, exact.shape)


@jax.jit
def _state_space(design: Design, params: Params) -> StateSpace:
    return design.state_space(params)


@jax.jit
def _log_likelihood(design: Design, params: Params) -> Array:
    return kalman_filter(design.state_space(params), design.observations).log_densities.sum()


@jax.jit
def _affine_models(design: Design, draws: Params) -> AffineModel:
    return jax.vmap(design.affine_model)(draws)


@functools.partial(jax.jit, static_argnums=1)
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _sample_paths(design: Design, is_collapsed: bool, number: Array, params: Params) -> Array:
    given = design.state_space(params), design.observations
    return sample_states(jax.random.key(number), *(collapsed(*given) if is_collapsed else given))


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(None, 0, None))
def _densities(design: Design, params: Params, n_rates: int) -> Array:
    densities = kalman_filter(design.state_space(params), design.observations).log_densities
    return jnp.stack([densities.sum(axis=1), densities[:, :n_rates].sum(axis=1)], axis=1)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _replicate(design: Design, key: Array, params: Params) -> Array:
    system, (state_key, error_key) = design.state_space(params), jax.random.split(key)
    mean, covariance = kalman_filter(system, design.observations).predicted
    shocks = jax.vmap(matvec)(jax.vmap(cholesky)(covariance), jax.random.normal(state_key, mean.shape))
    return _measure(error_key, system, mean + shocks)
