"""The JSZ model that users build."""

import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_lyapunov

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices, samples
from dtsm_jax.core.model import USUAL_G, Labels, MaximumLikelihood, Model, Params, Paths, plain_params
from dtsm_jax.core.priors import (
    Bernoulli,
    BetaBinomial,
    InverseGamma,
    InverseWishart,
    checked_prior,
    shock_prior,
)
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, YieldPanel
from dtsm_jax.models.jsz import inputs, likelihood
from dtsm_jax.models.jsz.estimate import Estimate, maximise
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.models.jsz.posterior import Posterior, Prior, build_posterior
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.checks import finite_array, positive_number, valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64, to_numpy
from dtsm_jax.support.threads import cached_property

_BATCH = 1024
_PANEL_BATCH = 128


class JSZ(Model):
    """A Gaussian affine model whose factors are portfolios of yields, with zero restrictions on risk prices.

    The normalisation is that of Joslin, Singleton and Zhu (2011), and the priors are Bauer's (2015).

    Args:
        panel: Monthly or quarterly yields from `read_yields`, or a DataFrame for it to read.
        n_factors: From 1 to 5.
        g: A free risk price has g times the variance of its unrestricted estimate as its prior variance.
        restrictions: "select" to let the data choose, "none" to leave every risk price free, or the free
            elements, such as [1, 4, 7]. Elements are numbered from 1: λ₀, then λ₁ column by column.
        maturities: By default all of the panel's if there are at most 20, else 1 to 5, 7 and 10 years.
            One that would cost many dates is left out.
        model_prior: `Bernoulli` or `BetaBinomial`, when selecting. A number or a list means `Bernoulli`.
        sigma_prior: A proper prior for ΣΣ'. By default the prior is flat on the entries of Σ.
        sigma_e_prior: A proper prior for σ_e². By default the prior is 1 / σ_e².
        weights: The portfolios W, factors by maturities, shortest first. By default the principal components.
            A DataFrame is matched by its labels.
        prior_variances: The prior variance of each risk price when it is free, in place of the g-prior. A
            Series is matched by the elements' numbers.
    """

    _name = "JSZ"

    def __init__(
        self,
        panel: YieldPanel | pd.DataFrame,
        n_factors: int = 3,
        g: float = 100,
        restrictions: str | Iterable[int] = "select",
        maturities: Iterable[Maturity] | None = None,
        *,
        model_prior: Bernoulli | BetaBinomial | float | Sequence[float] | None = None,
        sigma_prior: InverseWishart | None = None,
        sigma_e_prior: InverseGamma | None = None,
        weights: ArrayLike | None = None,
        prior_variances: ArrayLike | None = None,
    ) -> None:
        self.full_panel = samples.as_yields(panel, "JSZ")
        self.n_factors = whole_number("n_factors", n_factors, 1, len(risk_prices.FACTOR_NAMES))
        self.factor_names = risk_prices.FACTOR_NAMES[: self.n_factors]
        self.g = positive_number("g", g)
        self.sigma_prior = checked_prior("sigma_prior", sigma_prior, InverseWishart)
        self.sigma_e_prior = checked_prior("sigma_e_prior", sigma_e_prior, InverseGamma)
        if self.sigma_prior:
            self.sigma_prior._scale_root(self.n_factors)

        size = self.n_factors * (self.n_factors + 1)
        self.restrictions, self.model_prior, self._models = risk_prices.model_space(
            restrictions, model_prior, size
        )
        self._given_variances = None
        if prior_variances is not None:
            elements = {"element": range(1, size + 1)}
            self._given_variances = finite_array("prior_variances", prior_variances, (size,), elements)
            if (self._given_variances <= 0).any():
                raise InputError(
                    "prior_variances must be positive. To set a risk price to zero, use restrictions."
                )

        self.panel = inputs.choose_sample(self.full_panel, maturities, self.n_factors)
        yields = self.panel.to_frame().to_numpy()
        self._has_own_weights = weights is not None
        if weights is None:
            self.weights = inputs.principal_weights(yields, self.n_factors)
        else:
            self.weights = inputs.checked_weights(weights, self.factor_names, self.maturities)
        inputs.require_shocks(yields @ self.weights.T)
        self._months_per_period = MONTHS_PER_PERIOD[self.panel.frequency]
        periods = np.array(self.maturities) // self._months_per_period
        self._moments = likelihood.compute_moments(
            yields, self.weights, periods, 12 // self._months_per_period
        )

    @property
    def factors(self) -> pd.DataFrame:
        """The factors W y, by date."""
        return self._factors_of(self.panel)

    @cached_property
    def prior_variances(self) -> np.ndarray:
        """The prior variance of each risk price when it is free."""
        return (
            self.g * self._price_variances_at_ml if self._given_variances is None else self._given_variances
        )

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The posterior as a NumPyro model function. It needs float64 to be on."""
        from dtsm_jax.models.jsz.program import build  # NumPyro takes a second to import.

        return build(self)

    @in_float64
    def log_likelihood(self, params: Mapping[str, Any]) -> float:
        """Return the log density of the yields, with all constants, given the first date's factors."""
        value = float(_log_likelihood(self._checked_params(params), self._moments))
        if not np.isfinite(value):
            raise InputError("These parameters give no finite bond prices. Keep phi_q between 0 and 1.")
        return value

    @in_float64
    def simulate(
        self,
        params: Mapping[str, Any],
        n_dates: int = 300,
        seed: int = 0,
        *,
        initial: ArrayLike | None = None,
    ) -> YieldPanel:
        """Return yields drawn from the model, at its maturities and from its first date on.

        The factors start at `initial`. By default they start from their stationary distribution, or at their
        first observed values if they have none.
        """
        arrays, n_dates = self._checked_params(params), whole_number("n_dates", n_dates, 1)
        draw = to_numpy(_affine_model(arrays, self._moments))
        if initial is None:
            initial = self._initial_factors(draw, np.random.default_rng(valid_seed(seed)))
        first = finite_array("initial", initial, (self.n_factors,), {"factor": self.factor_names})
        yields = np.asarray(
            self._simulator(jax.random.key(valid_seed(seed)), draw, arrays["sigma_e"], first, n_dates)
        )
        if not np.isfinite(yields).all():
            raise InputError(
                "The simulated yields overflow, because the dynamics are explosive. Check lambda1."
            )
        return samples.simulated_panel(yields, self.panel, "JSZ")

    def describe(self) -> str:
        """Return the model in one line."""
        restrictions = risk_prices.describe(self._models, self.is_selecting)
        prior = f"g = {self.g:g}" if self._given_variances is None else "fixed prior variances"
        return f"JSZ with {self.n_factors} factor{'s' * (self.n_factors > 1)}, {restrictions}, {prior}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_simulator"}

    def _arguments(self) -> dict[str, Any]:
        names = (
            "n_factors",
            "g",
            "restrictions",
            "maturities",
            "model_prior",
            "sigma_prior",
            "sigma_e_prior",
        )
        weights = self.weights if self._has_own_weights else None
        given = {"weights": weights, "prior_variances": self._given_variances}
        return {"panel": self.full_panel, **{name: getattr(self, name) for name in names}, **given}

    def _varied_arguments(self) -> dict[str, Sequence[float]]:
        return {"g": USUAL_G} if self.is_selecting and self._given_variances is None else {}

    def _checked_params(self, params: Mapping[str, Any]) -> Params:
        return inputs.checked_params(params, self.n_factors, self._labels())

    def _paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        factors = self._factors_of(self.panel if panel is None else panel.select(self.maturities))
        if factors.isna().all(axis=None):
            raise InputError("No date has all of the model's maturities. Pass a panel that has them.")
        if n_left_out := factors.iloc[:, 0].isna().sum():
            warnings.warn(
                f"Left out {n_left_out} dates that lack one of the model's maturities.", stacklevel=5
            )
        return Paths(factors.dropna().to_numpy()[None], factors.dropna().index, slice(None))

    def _maximum_likelihood(self) -> MaximumLikelihood:
        free, size = self._models.forced_in | self._models.is_open, self.n_factors
        best = self._unrestricted if free.all() else maximise(self._moments, free)
        n_parameters = 2 + size + size * (size + 1) // 2 + int(free.sum())
        return MaximumLikelihood(
            plain_params(best.params), best.log_likelihood, n_parameters, len(self.panel)
        )

    def _factors_of(self, panel: YieldPanel) -> pd.DataFrame:
        factors = panel.to_frame()[self.maturities] @ self.weights.T
        return factors.set_axis(pd.Index(self.factor_names, name="factor"), axis=1)

    @cached_property
    def _unrestricted(self) -> Estimate:
        return maximise(self._moments, np.ones(len(self._models.is_open), dtype=bool))

    @property
    def _price_variances_at_ml(self) -> np.ndarray:
        """The diagonal of (ZZ')⁻¹ ⊗ ΣΣ' at the unrestricted ML estimate (Bauer 2016, C.3)."""
        sigma = self._unrestricted.params["sigma"]
        return np.kron(np.diag(np.linalg.inv(self._moments.gram)), np.diag(sigma @ sigma.T))

    def _prior(self, has_wide_spike: bool = False) -> Prior:
        """Return the prior's numbers. The wide spike is that of SSVS, with 1 / g² of the slab's variance."""
        spike = has_wide_spike * self._models.is_open * self.prior_variances / self.g**2
        shocks = shock_prior(self.n_factors, self.sigma_prior, self.sigma_e_prior)
        return Prior(self._models, self.prior_variances, spike, shocks)

    @property
    def _posterior(self) -> Posterior:
        return build_posterior(self._moments, self._prior())

    def _fixed(self, panel: YieldPanel) -> "JSZ":
        """Return the model on other data, with this one's W and prior variances."""
        return self.replace(panel=panel, weights=self.weights, prior_variances=self.prior_variances)

    @in_float64
    def _affine_models(self, draws: Params) -> AffineModel:
        needed = {name: draws[name] for name in ("k_inf", "phi_q", "sigma", "lambda0", "lambda1")}
        return in_batches(lambda batch: _affine_models(batch, self._moments), needed, _BATCH)

    @in_float64
    def _pointwise(self, draws: Params) -> np.ndarray:
        yields = self.panel.to_frame().to_numpy()
        density = jax.jit(jax.vmap(Observer(self._moments).log_density, in_axes=(0, 0, None)))
        rows = self._affine_models(draws), draws["sigma_e"]
        return in_batches(lambda batch: density(*batch, yields), rows, _PANEL_BATCH)

    @in_float64
    def _log_likelihoods(self, draws: Params) -> np.ndarray:
        return in_batches(lambda batch: _log_likelihoods(batch, self._moments), draws, _BATCH)

    @in_float64
    def _log_priors(self, draws: Params) -> np.ndarray:
        prior = self._prior(has_wide_spike=True)
        return in_batches(lambda batch: _log_priors(batch, prior, self._moments), draws, _BATCH)

    @in_float64
    def _replicate(self, draws: Params, seed: int) -> np.ndarray:
        yields, count = self.panel.to_frame().to_numpy(), len(draws["sigma_e"])
        replicate = jax.jit(jax.vmap(Observer(self._moments).replicate, in_axes=(0, 0, 0, None)))
        rows = jax.random.split(jax.random.key(seed), count), self._affine_models(draws), draws["sigma_e"]
        return in_batches(lambda batch: replicate(*batch, yields), rows, _PANEL_BATCH)

    def _measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        errors = draws["sigma_e"][:, None] * rng.standard_normal(
            (len(draws["sigma_e"]), len(self.maturities))
        )
        return errors - errors @ np.linalg.pinv(self.weights) @ self.weights

    def _labels(self) -> Labels:
        dims, coords = risk_prices.labels(self.factor_names, len(self._models.is_open), self.is_selecting)
        return {"k_inf": (), "phi_q": ("root",), **dims}, coords | {
            "root": ("root", np.arange(1, self.n_factors + 1))
        }

    @cached_property
    def _simulator(self) -> Callable[..., jax.Array]:
        return jax.jit(Observer(self._moments).simulate, static_argnums=4)

    def _initial_factors(self, draw: AffineModel, rng: np.random.Generator) -> np.ndarray:
        intercept, transition = draw.p
        if not np.isfinite(transition).all() or np.abs(np.linalg.eigvals(transition)).max() > 1 - 1e-9:
            return self.factors.iloc[0].to_numpy()
        covariance = solve_discrete_lyapunov(transition, draw.sigma @ draw.sigma.T)
        mean = np.linalg.solve(np.eye(self.n_factors) - transition, intercept)
        return rng.multivariate_normal(mean, covariance, check_valid="ignore")


@jax.jit
def _log_likelihood(params: dict[str, jax.Array], moments: likelihood.Moments) -> jax.Array:
    at = likelihood.section(params["phi_q"], params["sigma"], moments)
    prices = risk_prices.join(params["lambda0"], params["lambda1"])
    return likelihood.log_likelihood(at, params["k_inf"], prices, params["sigma_e"] ** 2, moments)


@jax.jit
@functools.partial(jax.vmap, in_axes=(0, None, None))
def _log_priors(params: dict[str, jax.Array], prior: Prior, moments: likelihood.Moments) -> jax.Array:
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


_log_likelihoods = jax.jit(jax.vmap(_log_likelihood, in_axes=(0, None)))
_affine_model = jax.jit(likelihood.affine_model)
_affine_models = jax.jit(jax.vmap(likelihood.affine_model, in_axes=(0, None)))
