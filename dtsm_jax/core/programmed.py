"""The spec of a model that is given by its prior and its affine record alone."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool

from dtsm_jax.affine import steady
from dtsm_jax.affine.bonds import AffineModel, yield_loadings
from dtsm_jax.affine.dynamics import VAR, is_stationary
from dtsm_jax.affine.kalman import Gaussian, StateSpace, stationary_state
from dtsm_jax.core import samples
from dtsm_jax.core.distributions import cut_prior, observe_series
from dtsm_jax.core.latent import PATH_BATCH, Latent
from dtsm_jax.core.spec import MaximumLikelihood, Params, plain_params
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, YieldPanel
from dtsm_jax.inference import programs
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import Labels, named_arrays
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.small import matmul
from dtsm_jax.support.threads import cached_property

_ROOT_TOLERANCE = 1e-9
_DIFFUSE_VARIANCE = 100.0
"""Under a unit root there is no stationary distribution, so each factor starts from a wide normal."""
_FACTOR_AXES = ("factor", "driver", "shock", "risk")


class Definition(Protocol):
    """The part of `Model` that its author writes."""

    panel: YieldPanel
    factor_names: tuple[str, ...]

    @property
    def name(self) -> str: ...
    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]: ...
    @property
    def numpyro_model(self) -> Callable[[], None]: ...
    def prior(self) -> dict[str, Array]: ...
    def affine_model(self, params: Mapping[str, Array]) -> AffineModel: ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Code:
    """The model as a constant of compiled code."""

    model: Definition
    are_dates_independent: bool


class _Design(NamedTuple):
    code: _Code
    observations: np.ndarray
    schedule: steady.Schedule

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        return _checked_record(self.code.model, params)

    def state_space(self, params: Mapping[str, Array]) -> StateSpace:
        (short_rate, q, p, sigma), panel = self.affine_model(params), self.code.model.panel
        step, shocks = MONTHS_PER_PERIOD[panel.frequency], matmul(sigma, sigma.T)
        yields = yield_loadings(
            short_rate, q, sigma, [int(each) // step for each in panel.maturities], 12 / step
        )
        has_long_run = _has_roots_below(p, 1 - _ROOT_TOLERANCE)
        settled = stationary_state(VAR(p.intercept, has_long_run * p.transition), shocks)
        initial = Gaussian(
            has_long_run * settled.mean,
            jnp.where(has_long_run, settled.covariance, _DIFFUSE_VARIANCE * jnp.eye(len(sigma))),
        )
        if self.code.are_dates_independent:
            p, shocks = VAR(initial.mean, 0 * p.transition), initial.covariance
        return StateSpace(
            p, shocks, yields, jnp.ones(len(panel.maturities)) * params["sigma_e"] ** 2, initial
        )


class Programmed(Latent):
    """Latent factors behind yields that all have errors."""

    def __init__(self, model: Definition) -> None:
        self._model, self.panel, self.factor_names = model, model.panel, tuple(model.factor_names)
        self.design = _design(model, model.panel)[0]

    def design_on(self, panel: YieldPanel) -> tuple[_Design, pd.DatetimeIndex]:
        return _design(self._model, panel)

    def labels(self) -> Labels:
        coords: dict[str, Sequence[str | float]] = {axis: list(self.factor_names) for axis in _FACTOR_AXES}
        coords["maturity"] = self.panel.maturities
        given = {"sigma_e": ("maturity",) * len(self._shapes["sigma_e"]), **self._model.dims}
        dims = {}
        for name, shape in self._shapes.items():
            dims[name] = tuple(given.get(name, [f"{name}_{axis}" for axis in range(len(shape))]))
            for dim, length in zip(dims[name], shape, strict=False):
                coords.setdefault(dim, list(range(1, length + 1)))
            if tuple(len(coords.get(dim, ())) for dim in dims[name]) != shape or len({*dims[name]}) < len(
                shape
            ):
                raise InputError(
                    f"{self._model.name}'s {name} has the shape {shape}, which does not suit the axes "
                    f"{dims[name]}. Give `dims` one distinct axis for each of its dimensions."
                )
        return dims, {dim: (dim, values) for dim, values in coords.items()}

    def checked_params(self, params: Mapping[str, object]) -> Params:
        return named_arrays(params, self._shapes, positive=["sigma_e"], labels=self.labels())

    @in_float64
    def maximum_likelihood(self) -> MaximumLikelihood:
        def log_likelihood(params: Mapping[str, Array]) -> Array:
            design = self.design
            return steady.log_likelihood(design.state_space(params), design.observations, design.schedule)

        target = programs.target_of(self._model.numpyro_model, list(self._shapes), 0, log_likelihood)
        no_indicators = np.empty(0, bool)
        peak = target.peaks(no_indicators, np.random.default_rng(0), tolerance=1e-5).peaks[0]
        params = take(target.evaluate(peak.position, no_indicators)[1], 0)
        return MaximumLikelihood(plain_params(params), peak.value, len(peak.position), len(self.panel))

    @in_float64
    def log_priors(self, draws: Params) -> np.ndarray:
        if unnamed := sorted(set(programs.free_sites(self._model.prior)) - set(draws)):
            raise InputError(f"The prior's density needs {', '.join(unnamed)}. Let `prior` return that too.")

        def log_prior(params: Mapping[str, Array]) -> Array:
            is_allowed = _has_roots_below(self.design.affine_model(params).p, 1 + _ROOT_TOLERANCE)
            return jnp.where(is_allowed, programs.log_density_at(self._model.prior, params), -jnp.inf)

        return in_batches(jax.jit(jax.vmap(log_prior)), draws, PATH_BATCH)

    def simulated(self, params: Params, n_dates: int, seed: int) -> YieldPanel:
        yields = self.history(self.design, params, n_dates, seed)
        return samples.simulated_panel(yields, self.panel, self._model.name)

    @cached_property
    @in_float64
    def _shapes(self) -> dict[str, tuple[int, ...]]:
        params = programs.run_at_probe(self._model.prior)[0]
        if np.shape(params.get("sigma_e", [[]])) not in ((), (len(self.panel.maturities),)):
            raise InputError(
                f"{self._model.name}.prior must return sigma_e, the standard deviation of the errors: "
                f"one for all, or one for each of the {len(self.panel.maturities)} maturities."
            )
        if taken := sorted({"gamma", "chain", "draw", "maturity", *_FACTOR_AXES} & set(params)):
            raise InputError(f"The library has its own use for the name {taken[0]!r}. Rename that parameter.")
        if np.triu(np.nan_to_num(_checked_record(self._model, params).sigma), 1).any():
            raise InputError(
                f"In {self._model.name}.affine_model, sigma must be lower triangular: the Cholesky factor "
                "of the shocks' covariance, not the covariance or the factor's transpose."
            )
        return {name: np.shape(value) for name, value in params.items()}


def observe_yields(model: Definition, params: Mapping[str, Array]) -> None:
    """Rule out roots above one, and observe the yields through the Kalman filter."""
    design = _design(model, model.panel)[0]
    cut_prior("is_admissible", _has_roots_below(design.affine_model(params).p, 1 + _ROOT_TOLERANCE))
    observe_series("yields", design, dict(params))


@in_float64
def probe(model: Definition) -> list[float]:
    """Return the prior's terms and the affine record at one fixed point, with any terms that it adds."""
    params, terms = programs.run_at_probe(model.prior)
    numbers = np.concatenate(
        [np.ravel(each) for each in (*terms, *jax.tree.leaves((params, model.affine_model(params))))]
    )
    if sum("observe" in vars(kind) for kind in type(model).__mro__) > 1:
        numbers = np.r_[numbers, programs.run_at_probe(model.numpyro_model)[1]]
    return [float(f"{each:.8g}") for each in np.nan_to_num(numbers, posinf=1e300, neginf=-1e300)]


def _design(model: Definition, panel: YieldPanel) -> tuple[_Design, pd.DatetimeIndex]:
    """Return the design with the plain filter, since nothing says that the yields determine the factors."""
    yields = panel.select(model.panel.maturities).every_period()
    schedule = steady.Schedule((steady.Run(0, len(yields), None),), 0, is_regular=False)
    code = _Code(model, panel.frequency != model.panel.frequency)
    return _Design(code, yields.to_numpy(), schedule), yields.index


def _has_roots_below(dynamics: VAR, limit: float) -> Bool[Array, ""]:
    return is_stationary(jax.lax.stop_gradient(dynamics.transition) / limit)


def _checked_record(model: Definition, params: Mapping[str, Array]) -> AffineModel:
    """Return the author's record as arrays, provided that each part has its shape."""
    record, size = model.affine_model(params), len(model.factor_names)
    if not isinstance(record, AffineModel):
        raise InputError(f"{model.name}.affine_model must return a dtsm.affine.AffineModel.")
    record = jax.tree.map(
        lambda each: jnp.asarray(each, float), record, is_leaf=lambda each: type(each) is list
    )
    vector, matrix = (size,), (size, size)
    shapes = [(), vector, vector, matrix, vector, matrix, matrix]
    for (path, array), shape in zip(jax.tree.leaves_with_path(record), shapes, strict=True):
        if array.shape != shape:
            raise InputError(
                f"In {model.name}.affine_model, {jax.tree_util.keystr(path)[1:]} must have the shape {shape} "
                f"for {size} factors, not {array.shape}."
            )
    return record
