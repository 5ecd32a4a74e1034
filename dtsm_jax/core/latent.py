"""What models with latent factors share: everything that follows from a draw's state-space form."""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine import steady
from dtsm_jax.affine.bonds import AffineModel, Loadings
from dtsm_jax.affine.dynamics import simulate_path
from dtsm_jax.affine.kalman import Gaussian, StateSpace, kalman_filter, phase_loadings, sample_states
from dtsm_jax.core.spec import Params, Paths, Spec
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.small import cholesky, lower_inverse, matvec

_BATCH = 1024
PATH_BATCH = 125
LANES = 128
"""The likelihoods of so many draws at a time keep within a CPU's cache."""
_PATH_VALUES = 2**23
_MOST_PATHS = 2000


class Design(Protocol):
    """A pytree of a model's data and constants, which compiled code takes as an argument."""

    @property
    def observations(self) -> Numeric:
        """By date and series, with NaN for a missing value."""

    @property
    def schedule(self) -> steady.Schedule:
        """How to filter them."""

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the common record of one draw."""

    def state_space(self, params: Mapping[str, Array]) -> StateSpace:
        """Return the state-space form of one draw."""


class Latent(Spec):
    """The spec of a model whose factors are integrated out of the likelihood by the Kalman filter."""

    design: Design
    has_latent_factors = True
    has_exact_series = False

    @abc.abstractmethod
    def design_on(self, panel: YieldPanel) -> tuple[Design, pd.DatetimeIndex]:
        """Return the design that filters another panel with this model's constants, and its dates."""

    @in_float64
    def log_likelihood(self, params: Params) -> float:
        value = float(_log_likelihood(self.design, params))
        if not np.isfinite(value):
            raise InputError(
                "These parameters give no finite likelihood. Check that the dynamics are stable."
            )
        return value

    def log_likelihoods(self, draws: Params) -> np.ndarray:
        return self.densities(draws, lambda values: values[..., 0].sum(axis=1))

    def pointwise(self, draws: Params) -> np.ndarray:
        return self.densities(draws, lambda values: values[..., 1])

    @in_float64
    def densities(self, draws: Params, kept: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return what is `kept` of the log densities given the past.

        Those are by draw and date, of all series and then of the rates alone.
        """
        n_rates = len(self.panel.maturities)
        return in_batches(
            lambda batch: kept(np.asarray(_densities(self.design, batch, n_rates))), draws, PATH_BATCH
        )

    @in_float64
    def affine_models(self, draws: Params) -> AffineModel:
        return in_batches(functools.partial(_affine_models, self.design), draws, _BATCH)

    def paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        """Draw a path for evenly spaced draws. Paths are never stored, and their number is limited."""
        design, dates = (self.design, self.panel.dates) if panel is None else self.design_on(panel)
        count = int(np.clip(_PATH_VALUES // (len(dates) * len(self.factor_names)), 750, _MOST_PATHS))
        index = np.arange(count) * len(draws["sigma_e"]) // count
        return Paths(self.sampled_paths(design, take(draws, index)), dates, index)

    @in_float64
    def sampled_paths(self, design: Design, draws: Params) -> np.ndarray:
        """Return one path of the factors for each draw, given all the data."""
        sample = functools.partial(_sample_paths, design, not self.has_exact_series)
        return in_batches(lambda batch: sample(*batch), _numbered(draws), PATH_BATCH)

    @in_float64
    def filtered(self, draws: Params, panel: YieldPanel) -> Paths:
        design, dates = self.design_on(panel)
        states = in_batches(lambda batch: _sample_filtered(design, *batch), _numbered(draws), PATH_BATCH)
        return Paths(states, dates, slice(None))

    @in_float64
    def replicate(self, draws: Params, seed: int) -> np.ndarray:
        rows = jax.random.split(jax.random.key(seed), len(draws["sigma_e"])), draws
        series = in_batches(lambda batch: _replicate(self.design, *batch), rows, PATH_BATCH)
        return series[..., : len(self.panel.maturities)]

    def measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        sds = draws["sigma_e"].reshape(len(draws["sigma_e"]), -1)
        return sds * rng.standard_normal((len(sds), len(self.panel.maturities)))

    @in_float64
    def history(
        self, design: Design, params: Params, n_dates: int, seed: int, first: np.ndarray | None = None
    ) -> np.ndarray:
        """Return every series on new dates, with factors that may start at `first`."""
        system = _state_space(design, params)
        if first is not None:
            system = system._replace(initial=Gaussian(jnp.asarray(first), 0 * system.shock_covariance))
        values = np.asarray(simulate(jax.random.key(seed), system, n_dates))
        if not np.isfinite(values).all():
            raise InputError("The simulated rates overflow, because the dynamics are explosive.")
        return values


def _numbered(draws: Params) -> tuple[np.ndarray, Params]:
    return np.arange(len(draws["sigma_e"])), {name: each for name, each in draws.items() if name != "gamma"}


@functools.partial(compiled, static=[2])
def simulate(key: Array, system: StateSpace, n_dates: int) -> Array:
    """Return a new history of every series."""
    first_key, shock_key, error_key = jax.random.split(key, 3)
    size = len(system.shock_covariance)
    first = system.initial.mean + cholesky(system.initial.covariance) @ jax.random.normal(first_key, (size,))
    shocks = jax.random.normal(shock_key, (n_dates - 1, size)) @ cholesky(system.shock_covariance).T
    return _measure(error_key, system, jnp.vstack([first, simulate_path(system.dynamics, first, shocks)]))


def collapsed(system: StateSpace, observations: Numeric) -> tuple[StateSpace, Array]:
    """Return a system with one series for each state, and the same distribution of the states given the data.

    Every series must have an error. With information C = L L' and score d on a date, the new series are L⁻¹d.
    """
    intercept, slope = phase_loadings(system, system.phases)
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
    intercept, slope = phase_loadings(system, system.phases)
    exact = intercept + jnp.sum(slope * states[:, None], axis=-1)
    return exact + jnp.sqrt(system.error_variance) * jax.random.normal(key, exact.shape)


@compiled
def _state_space(design: Design, params: Mapping[str, Array]) -> StateSpace:
    return design.state_space(params)


@compiled
def _log_likelihood(design: Design, params: Mapping[str, Array]) -> Array:
    return kalman_filter(design.state_space(params), design.observations).log_densities.sum()


@compiled
def _affine_models(design: Design, draws: Mapping[str, Array]) -> AffineModel:
    return jax.vmap(design.affine_model)(draws)


@functools.partial(compiled, static=[1])
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _sample_paths(design: Design, is_collapsed: bool, number: Array, params: Mapping[str, Array]) -> Array:
    given = design.state_space(params), design.observations
    return sample_states(jax.random.key(number), *(collapsed(*given) if is_collapsed else given))


@functools.partial(compiled, static=[2])
@functools.partial(jax.vmap, in_axes=(None, 0, None))
def _densities(design: Design, params: Mapping[str, Array], n_rates: int) -> Array:
    densities = kalman_filter(design.state_space(params), design.observations).log_densities
    return jnp.stack([densities.sum(axis=1), densities[:, :n_rates].sum(axis=1)], axis=1)


@compiled
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _sample_filtered(design: Design, number: Array, params: Mapping[str, Array]) -> Array:
    return _draw(
        jax.random.key(number), kalman_filter(design.state_space(params), design.observations).updated
    )


@compiled
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def _replicate(design: Design, key: Array, params: Mapping[str, Array]) -> Array:
    system, (state_key, error_key) = design.state_space(params), jax.random.split(key)
    return _measure(error_key, system, _draw(state_key, kalman_filter(system, design.observations).predicted))


def _draw(key: Array, states: Gaussian) -> Array:
    """Return one draw from each date's distribution."""
    noise = jax.random.normal(key, states.mean.shape)
    return states.mean + jax.vmap(matvec)(jax.vmap(cholesky)(states.covariance), noise)
