"""The numbers behind a JSZ model: its data's moments, its prior, and what ties a draw to the yields."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax.scipy.stats import norm
from jaxtyping import Array
from scipy.linalg import solve_discrete_lyapunov

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices, samples
from dtsm_jax.core.priors import FACTOR_NAMES, InverseGamma, InverseWishart, shock_prior
from dtsm_jax.core.spec import USUAL_G, MaximumLikelihood, Params, Paths, Spec, plain_params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.models.jsz import inputs, likelihood
from dtsm_jax.models.jsz.estimate import Estimate, maximise
from dtsm_jax.models.jsz.observations import Observer, observer_of
from dtsm_jax.models.jsz.posterior import Posterior, Prior, build_posterior
from dtsm_jax.models.jsz.surveys import errors
from dtsm_jax.models.jsz.surveys import estimate as survey_estimate
from dtsm_jax.models.jsz.surveys.rows import Rows, Simulated
from dtsm_jax.models.jsz.surveys.term import Term
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import Labels
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64, to_numpy
from dtsm_jax.support.threads import cached_property

_BATCH = 1024
_PANEL_BATCH = 128
_USUAL_SURVEY_SD = (2, 1, 0.5, 0.25)


class Choices(NamedTuple):
    """What the user chose of the prior."""

    g: float
    is_selecting: bool
    models: ModelPrior
    sigma_prior: InverseWishart | None
    sigma_e_prior: InverseGamma | None
    price_variances: np.ndarray | None


class JSZSpec(Spec):
    """Factors that are portfolios `weights` of the yields. W and the g-prior come from the yields alone."""

    price_names = ("lambda0", "lambda1")

    def __init__(
        self, panel: YieldPanel, weights: np.ndarray, choices: Choices, surveys: Rows | None
    ) -> None:
        self.panel, self.weights, self.choices, self.models = panel, weights, choices, choices.models
        self.factor_names, self.yields = FACTOR_NAMES[: len(weights)], panel.to_frame().to_numpy()
        self.surveys = surveys

    @property
    def factors(self) -> np.ndarray:
        """The factors W y, by date."""
        return self.yields @ self.weights.T

    @cached_property
    def survey_term(self) -> Term | None:
        """All that the likelihood needs to know of the surveys."""
        return self.surveys.term(self.factors) if self.surveys else None

    @cached_property
    def moments(self) -> likelihood.Moments:
        """All that the likelihood needs to know of the yields."""
        step = int(self.months_per_period)
        periods = np.array(self.panel.maturities) // step
        return likelihood.compute_moments(self.yields, self.weights, periods, 12 // step)

    @cached_property
    def observer(self) -> Observer:
        """The yields' density date by date."""
        return observer_of(self.moments)

    @cached_property
    def unrestricted(self) -> Estimate:
        """The maximum-likelihood estimate with every risk price free."""
        return maximise(self.moments, np.ones(len(self.models.is_open), dtype=bool))

    @property
    def variances_at_ml(self) -> np.ndarray:
        """The diagonal of (ZZ')⁻¹ ⊗ ΣΣ' at the unrestricted ML estimate (Bauer 2016, C.3)."""
        sigma = self.unrestricted.params["sigma"]
        return np.kron(np.diag(np.linalg.inv(self.moments.gram)), np.diag(sigma @ sigma.T))

    @cached_property
    def prior_variances(self) -> np.ndarray:
        """The prior variance of each risk price when it is free."""
        given = self.choices.price_variances
        return self.choices.g * self.variances_at_ml if given is None else given

    def prior(self, has_wide_spike: bool = False) -> Prior:
        """Return the prior's numbers. The wide spike is that of SSVS, with 1 / g² of the slab's variance."""
        spike = has_wide_spike * self.models.is_open * self.prior_variances / self.choices.g**2
        shocks = shock_prior(len(self.weights), self.choices.sigma_prior, self.choices.sigma_e_prior)
        return Prior(self.models, self.prior_variances, spike, shocks)

    def posterior(self, has_wide_spike: bool = False) -> Posterior:
        """Return the data and the prior together."""
        return build_posterior(self.moments, self.prior(has_wide_spike))

    def factors_of(self, panel: YieldPanel) -> pd.DataFrame:
        """Return the factors W y by date."""
        factors = panel.to_frame()[self.panel.maturities] @ self.weights.T
        return factors.set_axis(pd.Index(self.factor_names, name="factor"), axis=1)

    def constants(self) -> dict[str, xr.DataArray]:
        portfolios = {"factor": list(self.factor_names), "maturity": self.panel.maturities}
        elements = {"element": np.arange(1, len(self.prior_variances) + 1)}
        return {
            "weights": xr.DataArray(self.weights, portfolios, tuple(portfolios)),
            "prior_variances": xr.DataArray(self.prior_variances, elements, tuple(elements)),
        }

    def adopt(self, constants: Mapping[str, np.ndarray]) -> None:
        self.weights, self.prior_variances = constants["weights"], constants["prior_variances"]

    def varied_arguments(self) -> dict[str, Sequence[float]]:
        has_g = self.choices.is_selecting and self.choices.price_variances is None
        return ({"g": USUAL_G} if has_g else {}) | self._varied_sd()

    def identity(self, arguments: dict[str, object]) -> dict[str, object]:
        others = {name: value for name, value in arguments.items() if name not in ("surveys", "survey_sd")}
        return super().identity(others | ({"surveys": self.surveys.frame} if self.surveys else {}))

    def analyses(self) -> dict[str, Callable[..., pd.DataFrame]]:
        if not (surveys := self.surveys):
            return {}
        return {
            "survey_errors": lambda record, prob: errors.table(
                surveys, record.draws.model, self.factors, prob
            )
        }

    def alarms(self, draws: Params) -> list[str]:
        if not self.surveys:
            return []
        some = take(draws, slice(None, None, 1 + len(draws["sigma_e"]) // _BATCH))
        return errors.misfits(errors.table(self.surveys, self.affine_models(some), self.factors, 0.95))

    def narrowing(self) -> str:
        if self.surveys and len(self.surveys.frame):
            return "More survey rows would narrow it, above all at horizons of five years and more."
        return (
            "Yields alone say little of how fast rates revert. Forecasters' expectations would narrow it: "
            "add surveys= (for the US, --surveys spf), or one row that states your own view."
        )

    def labels(self) -> Labels:
        dims, coords = risk_prices.labels(
            self.factor_names, len(self.models.is_open), self.choices.is_selecting
        )
        roots = np.arange(1, len(self.weights) + 1)
        return {"k_inf": (), "phi_q": ("root",), **dims}, coords | {"root": ("root", roots)}

    def checked_params(self, params: Mapping[str, object]) -> Params:
        return inputs.checked_params(params, len(self.weights), self.labels())

    @in_float64
    def affine_models(self, draws: Params) -> AffineModel:
        needed = {name: draws[name] for name in ("k_inf", "phi_q", "sigma", "lambda0", "lambda1")}
        return in_batches(lambda batch: _affine_models(batch, self.moments), needed, _BATCH)

    def paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        factors = self.factors_of(self.panel if panel is None else panel.select(self.panel.maturities))
        if factors.isna().all(axis=None):
            raise InputError("No date has all of the model's maturities. Pass a panel that has them.")
        if n_left_out := factors.iloc[:, 0].isna().sum():
            warnings.warn(
                f"Left out {n_left_out} dates that lack one of the model's maturities.", stacklevel=7
            )
        return Paths(factors.dropna().to_numpy()[None], factors.dropna().index, slice(None))

    def maximum_likelihood(self) -> MaximumLikelihood:
        free, size = self.models.forced_in | self.models.is_open, len(self.weights)
        best = self.unrestricted if free.all() else maximise(self.moments, free)
        if self.survey_term:
            best = survey_estimate.maximise(self.survey_term, self.moments, free, best)
        n_parameters = 2 + size + size * (size + 1) // 2 + int(free.sum())
        return MaximumLikelihood(
            plain_params(best.params), best.log_likelihood, n_parameters, len(self.panel)
        )

    @in_float64
    def log_likelihood(self, params: Params) -> float:
        value = float(_log_likelihood(params, self.moments, self.survey_term))
        if not np.isfinite(value):
            raise InputError("These parameters give no finite bond prices. Keep phi_q between 0 and 1.")
        return value

    @in_float64
    def log_likelihoods(self, draws: Params) -> np.ndarray:
        return in_batches(
            lambda batch: _log_likelihoods(batch, self.moments, self.survey_term), draws, _BATCH
        )

    @in_float64
    def log_priors(self, draws: Params) -> np.ndarray:
        prior = self.prior(has_wide_spike=True)
        return in_batches(lambda batch: _log_priors(batch, prior, self.moments), draws, _BATCH)

    @in_float64
    def pointwise(self, draws: Params) -> np.ndarray:
        rows = self.affine_models(draws), draws["sigma_e"]
        densities = in_batches(
            lambda batch: _densities(self.observer, *batch, self.yields), rows, _PANEL_BATCH
        )
        if self.surveys:  # Each row counts toward the date of its factors.
            np.add.at(densities.T, self.surveys.origins, self.surveys.log_densities(rows[0], self.factors).T)
        return densities

    @in_float64
    def replicate(self, draws: Params, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), len(draws["sigma_e"]))
        rows = keys, self.affine_models(draws), draws["sigma_e"]
        return in_batches(lambda batch: _replicates(self.observer, *batch, self.yields), rows, _PANEL_BATCH)

    def measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(draws["sigma_e"]), len(self.panel.maturities)))
        errors = draws["sigma_e"][:, None] * noise
        return errors - errors @ self.observer.projection

    @in_float64
    def simulated(
        self, params: Params, n_dates: int, seed: int, first: np.ndarray | None = None
    ) -> YieldPanel:
        draw = to_numpy(_affine_model(params, self.moments))
        first = self._initial_factors(draw, np.random.default_rng(seed)) if first is None else first
        yields = np.asarray(
            simulate(self.observer, jax.random.key(seed), draw, params["sigma_e"], first, n_dates)
        )
        if not np.isfinite(yields).all():
            raise InputError(
                "The simulated yields overflow, because the dynamics are explosive. Check lambda1."
            )
        return samples.simulated_panel(yields, self.panel, "JSZ")

    def simulated_surveys(self, params: Params, panel: YieldPanel, seed: int) -> Simulated:
        """Return the model's survey rows with values that are drawn given some simulated yields."""
        assert self.surveys
        draw, factors = self.affine_models(take(params, None)), self.factors_of(panel).to_numpy()
        return Simulated(self.surveys.simulated(draw, factors, np.random.default_rng([seed, 1])))

    def new_data(
        self, params: Params, n_dates: int, seed: int, first: np.ndarray | None = None
    ) -> dict[str, object]:
        """Return every argument that holds data, drawn from the model."""
        panel = self.simulated(params, n_dates, seed, first)
        return {
            "panel": panel,
            "surveys": self.simulated_surveys(params, panel, seed) if self.surveys else None,
        }

    def _varied_sd(self) -> dict[str, Sequence[float]]:
        takes_default = self.surveys and self.surveys.given.reindex(columns=["sd"]).isna().any(axis=None)
        return {"survey_sd": _USUAL_SURVEY_SD} if takes_default else {}

    def _initial_factors(self, draw: AffineModel, rng: np.random.Generator) -> np.ndarray:
        intercept, transition = draw.p
        if not np.isfinite(transition).all() or np.abs(np.linalg.eigvals(transition)).max() > 1 - 1e-9:
            return self.weights @ self.yields[0]
        covariance = solve_discrete_lyapunov(transition, draw.sigma @ draw.sigma.T)
        mean = np.linalg.solve(np.eye(len(intercept)) - transition, intercept)
        return rng.multivariate_normal(mean, covariance, check_valid="ignore")


@jax.jit
def _log_likelihood(params: dict[str, Array], moments: likelihood.Moments, surveys: Term | None) -> Array:
    at = likelihood.section(params["phi_q"], params["sigma"], moments)
    prices = risk_prices.join(params["lambda0"], params["lambda1"])
    value = likelihood.log_likelihood(at, params["k_inf"], prices, params["sigma_e"] ** 2, moments)
    return value + surveys.log_likelihood(likelihood.affine_model(params, moments)) if surveys else value


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _log_priors(params: dict[str, Array], prior: Prior, moments: likelihood.Moments) -> Array:
    """Return the log prior density of each draw. An excluded price that is not zero is in SSVS's spike."""
    included = params.get("gamma", jnp.isneginf(prior.models.log_excluded)) == 1
    prices = risk_prices.join(params["lambda0"], params["lambda1"])
    variance = jnp.where(included, prior.price_variance, prior.spike_variance)
    has_density = included | ((prices != 0) & (variance > 0))
    value = (
        prior.log_prob(params["k_inf"], params["sigma"])
        + prior.shocks.log_prob_of_error(params["sigma_e"])
        + prior.models.log_prob(included)
        + jnp.sum(norm.logpdf(prices, 0.0, jnp.sqrt(variance)), where=has_density)
    )
    return jnp.where(is_stationary(likelihood.affine_model(params, moments).p.transition), value, -jnp.inf)


_log_likelihoods = jax.jit(jax.vmap(_log_likelihood, in_axes=(0, None, None)))
_affine_model = jax.jit(likelihood.affine_model)
_affine_models = jax.jit(jax.vmap(likelihood.affine_model, in_axes=(0, None)))
_densities = jax.jit(jax.vmap(Observer.log_density, in_axes=(None, 0, 0, None)))
_replicates = jax.jit(jax.vmap(Observer.replicate, in_axes=(None, 0, 0, 0, None)))
simulate = jax.jit(Observer.simulate, static_argnums=5)
