"""The numbers behind a JSZ model: its data's moments, its prior, and what ties a draw to the yields."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import risk_prices
from dtsm_jax.core.priors import FACTOR_NAMES, InverseGamma, InverseWishart, shock_prior
from dtsm_jax.core.spec import USUAL_G, MaximumLikelihood, Params, Paths, RealTime, Spec, plain_params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.models.jsz import densities, extended_estimate, inputs, likelihood, simulating
from dtsm_jax.models.jsz.anchoring import History
from dtsm_jax.models.jsz.bound.levels import Bound, near_zero
from dtsm_jax.models.jsz.bound.paths import shadow_paths
from dtsm_jax.models.jsz.estimate import Estimate, maximise
from dtsm_jax.models.jsz.macro import equations
from dtsm_jax.models.jsz.macro.series import Macro
from dtsm_jax.models.jsz.observations import Observed, Observer, observer_of
from dtsm_jax.models.jsz.posterior import Posterior, Prior, build_posterior
from dtsm_jax.models.jsz.surveys import errors
from dtsm_jax.models.jsz.surveys.rows import Rows, Simulated
from dtsm_jax.results.record import Record
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import Labels
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property

_BATCH = 1024
_PANEL_BATCH = 128
_BOUNDED_BATCH = 4
_DRAWS_FOR_ALARMS = 256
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
    """Factors that are portfolios `weights` of the yields, or of the shadow yields under a bound.

    W and the g-prior come from the Gaussian model without surveys.
    """

    price_names = ("lambda0", "lambda1")

    def __init__(
        self,
        panel: YieldPanel,
        weights: np.ndarray,
        choices: Choices,
        surveys: Rows | None,
        bound: Bound | None,
        macro: Macro | None,
    ) -> None:
        self.panel, self.weights, self.choices, self.models = panel, weights, choices, choices.models
        self.surveys, self.bound, self.macro, self.has_bound = surveys, bound, macro, bool(bound)
        self.macro_lag = macro.lag if macro else 0
        self.factor_names = FACTOR_NAMES[: len(weights)] + (macro.names if macro else ())

    @property
    def n_risks(self) -> int:
        return len(self.weights)

    @property
    def macro_means(self) -> pd.Series:
        return pd.Series(self.macro.means, self.macro.names) if self.macro else super().macro_means

    @cached_property
    def observed(self) -> Observed:
        """The data by date."""
        return self._observed(self.panel.to_frame(), self.panel.frequency)

    @cached_property
    def moments(self) -> likelihood.Moments:
        """All that a Gaussian likelihood needs to know of the yields and the macro series."""
        step, (yields, macro, _) = int(self.months_per_period), map(np.asarray, self.observed)
        periods = np.array(self.panel.maturities) // step
        return likelihood.compute_moments(yields, self.weights, periods, 12 // step, macro=macro)

    @cached_property
    def _padded(self) -> likelihood.Moments:
        return self.moments.padded()

    @cached_property
    def observer(self) -> Observer:
        """The data's density date by date."""
        return observer_of(self.moments, self.has_bound)

    @property
    def history(self) -> History:
        """All the data."""
        return History(self.observer, self.observed, self.surveys)

    @cached_property
    def unrestricted(self) -> Estimate:
        """The Gaussian maximum-likelihood estimate with every risk price free, and without surveys."""
        return maximise(self.moments, np.ones(len(self.models.is_open), dtype=bool))

    @cached_property
    def bounded_start(self) -> Params:
        """The same with the bound, where a NumPyro program must start."""
        every, alone = np.ones(len(self.models.is_open), dtype=bool), self.history._replace(surveys=None)
        return extended_estimate.maximise(alone, self.prior(), every, self.unrestricted.params, self.panel)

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
        return self.prior_with(self.prior_variances, spike)

    def prior_with(self, variances: np.ndarray, spike: np.ndarray) -> Prior:
        """Return the prior with given variances of the free and of the excluded risk prices."""
        shocks = shock_prior(len(self.weights), self.choices.sigma_prior, self.choices.sigma_e_prior)
        return Prior(self.models, variances, spike, shocks, self.bound.limit if self.bound else None)

    def posterior(self, has_wide_spike: bool = False) -> Posterior:
        """Return the data and the prior together."""
        return build_posterior(self.moments, self.prior(has_wide_spike))

    def constants(self) -> dict[str, xr.DataArray]:
        portfolios = {"factor": list(self.factor_names[: self.n_risks]), "maturity": self.panel.maturities}
        elements = {"element": np.arange(1, len(self.prior_variances) + 1)}
        return {
            "weights": xr.DataArray(self.weights, portfolios, tuple(portfolios)),
            "prior_variances": xr.DataArray(self.prior_variances, elements, tuple(elements)),
        } | ({"macro_means": self.macro_means.rename_axis("macro").to_xarray()} if self.macro else {})

    def adopt(self, constants: Mapping[str, np.ndarray]) -> None:
        self.weights, self.prior_variances = constants["weights"], constants["prior_variances"]

    def varied_arguments(self) -> dict[str, Sequence[float | str]]:
        has_g = self.choices.is_selecting and self.choices.price_variances is None
        has_sd = self.surveys and self.surveys.given.reindex(columns=["sd"]).isna().any(axis=None)
        return {
            **({"g": USUAL_G} if has_g else {}),
            **({"survey_sd": _USUAL_SURVEY_SD} if has_sd else {}),
            **({"lower_bound": self.bound.alternatives()} if self.bound else {}),
        }

    def identity(self, arguments: dict[str, object]) -> dict[str, object]:
        parts = (
            "surveys",
            "survey_sd",
            "lower_bound",
            "max_formula_error",
            "macro",
            "macro_lag",
            "macro_means",
        )
        return super().identity(
            {name: value for name, value in arguments.items() if name not in parts}
            | ({"surveys": self.surveys.frame} if self.surveys else {})
            | (
                {"lower_bound": (self.bound.is_auto, self.bound.limit.most, self.bound.levels.tolist())}
                if self.bound
                else {}
            )
            | (
                {"macro": self.macro.known.loc[self.panel.dates], "means": self.macro.means}
                if self.macro
                else {}
            )
        )

    def in_real_time(self) -> RealTime:
        return self.macro.in_real_time() if self.macro else super().in_real_time()

    def continued(self, later: dict[str, object]) -> dict[str, object]:
        parts = {"macro": self.macro, "lower_bound": self.bound}
        return later | {
            name: part.continued(later[name]) for name, part in parts.items() if part and name in later
        }

    def analyses(self) -> dict[str, Callable[..., pd.DataFrame]]:
        if not (surveys := self.surveys):
            return {}

        def survey_errors(record: Record, prob: float) -> pd.DataFrame:
            own = record.on_own_dates().dated
            return errors.table(surveys, own.model, own.factors, prob)

        return {"survey_errors": survey_errors}

    def remarks(self, draws: Params) -> list[str]:
        return self.bound.remarks() if self.bound else near_zero(self.panel, self.months_per_period)

    def alarms(self, draws: Params) -> list[str]:
        some = take(draws, slice(None, None, 1 + len(draws["sigma_e"]) // _DRAWS_FOR_ALARMS))
        found = self.bound.alarms(self.formula_errors(some)[0].mean()) if self.bound else []
        if self.surveys:
            paths = self.paths(some)
            models = take(self.affine_models(some), paths.draws)
            found += errors.misfits(errors.table(self.surveys, models, paths.factors, 0.95))
        return found

    @in_float64
    def formula_errors(self, draws: Params) -> tuple[np.ndarray, np.ndarray]:
        """Return the gauge of a bound's pricing error by draw, and the term that it adds to the log prior."""
        assert self.bound
        gauged = functools.partial(densities.formula_errors, self.observer, self.bound.limit)
        return in_batches(gauged, self.affine_models(draws), _DRAWS_FOR_ALARMS)

    def narrowing(self) -> str:
        if self.surveys and len(self.surveys.frame):
            return "More survey rows would narrow it, above all at horizons of five years and more."
        return (
            "Yields alone say little of how fast rates revert. Forecasters' expectations would narrow it: "
            "add surveys= (for the US, --surveys spf), or one row that states your own view."
        )

    def labels(self) -> Labels:
        size, is_selecting = len(self.models.is_open), self.choices.is_selecting
        dims, coords = risk_prices.labels(self.factor_names, size, is_selecting, self.n_risks)
        if self.macro:
            dims |= equations.DIMS
            coords |= {dim: (dim, list(self.macro.names)) for dim in ("macro", "macro_shock")}
        roots = np.arange(1, self.n_risks + 1)
        return {"k_inf": (), "phi_q": ("root",), **dims}, coords | {"root": ("root", roots)}

    def checked_params(self, params: Mapping[str, object]) -> Params:
        return inputs.checked_params(params, self.labels())

    @in_float64
    def affine_models(self, draws: Params) -> AffineModel:
        needed = {name: draws[name] for name in self.labels()[0] if name not in ("gamma", "sigma_e")}
        return in_batches(lambda batch: densities.affine_models(batch, self._padded), needed, _BATCH)

    def paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        panel = self.panel if panel is None else panel
        frame = panel.select(self.panel.maturities).to_frame()[self.panel.maturities]
        lacks, is_whole = "one of the model's maturities", frame.notna().all(axis=1)
        if self.macro:
            lacks, is_whole = (
                f"{lacks} or macro series",
                is_whole & np.isfinite(self.macro.on(frame.index)).all(axis=1),
            )
        if not is_whole.any():
            macro = " and macro series" * bool(self.macro)
            raise InputError(f"No date has all of the model's maturities{macro}. Pass a panel that has them.")
        if not is_whole.all():
            warnings.warn(f"Left out {(~is_whole).sum()} dates that lack {lacks}.", stacklevel=7)
        data, dates = self._observed(frame[is_whole], panel.frequency), frame.index[is_whole]
        if self.bound:
            return shadow_paths(self.observer, self.affine_models(draws), data, dates)
        return Paths(np.c_[data.yields @ self.weights.T, data.macro][None], dates, slice(None))

    def maximum_likelihood(self) -> MaximumLikelihood:
        free = self.models.forced_in | self.models.is_open
        height, params, _ = self.unrestricted if free.all() else maximise(self.moments, free)
        if not self.history.is_plain:
            params = extended_estimate.maximise(self.history, self.prior(), free, params, self.panel)
            height = self.log_likelihood(params)
        n_shocks = sum(size * (size + 1) // 2 for size in (self.n_risks, self.moments.n_macro))
        macro = equations.Equations.among(params)
        n_parameters = (
            2 + self.n_risks + n_shocks + int(free.sum()) + (macro.coefficients.size if macro else 0)
        )
        return MaximumLikelihood(plain_params(params), height, n_parameters, len(self.panel))

    @in_float64
    def log_likelihood(self, params: Params) -> float:
        if self.history.is_plain:
            value = float(densities.plain_likelihood(params, self._padded))
        else:
            value = float(self.pointwise(take(params, None)).sum())
        if not np.isfinite(densities.affine_model(params, self._padded).q.intercept).all() or np.isnan(value):
            raise InputError("These parameters give no finite bond prices. Keep phi_q between 0 and 1.")
        return value

    @in_float64
    def log_likelihoods(self, draws: Params) -> np.ndarray:
        if self.history.is_plain:
            return in_batches(lambda batch: densities.plain_likelihoods(batch, self._padded), draws, _BATCH)
        return self.pointwise(draws).sum(axis=1)

    @in_float64
    def log_priors(self, draws: Params) -> np.ndarray:
        prior = self.prior(has_wide_spike=True)
        own = in_batches(lambda batch: densities.log_priors(batch, prior, self._padded), draws, _BATCH)
        return own + self.formula_errors(draws)[1] if self.bound else own

    @in_float64
    def pointwise(self, draws: Params) -> np.ndarray:
        models, observer, data = self.affine_models(draws), self.observer, self.observed
        found = self._by_draw(
            lambda *batch: densities.by_date(observer, *batch, data), models, draws["sigma_e"]
        )
        if rows := self.surveys:  # Each row counts toward the date of its factors.
            at_origins = take(data, rows.origins)
            if self.bound and len(rows.origins):
                distinct, places = np.unique(rows.origins, return_inverse=True)
                some = take(data, distinct)
                states = self._by_draw(lambda batch: densities.states(observer, batch, some), models)[
                    :, places
                ]
            else:
                states = np.c_[at_origins.yields @ self.weights.T, at_origins.macro][None]
            np.add.at(found.T, rows.origins, np.nan_to_num(rows.log_densities(models, states), nan=-np.inf).T)
        return found

    @in_float64
    def replicate(self, draws: Params, seed: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(seed), len(draws["sigma_e"]))
        rows = keys, self.affine_models(draws), draws["sigma_e"]
        return self._by_draw(
            lambda *batch: densities.replicates(self.observer, *batch, self.observed).yields, *rows
        )

    def measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        noise = rng.standard_normal((len(draws["sigma_e"]), len(self.panel.maturities)))
        errors = draws["sigma_e"][:, None] * noise
        return errors - errors @ self.observer.projection

    def simulated(self, params: Params, n_dates: int, seed: int) -> YieldPanel:
        return self.drawn(params, n_dates, seed, None).panel

    def drawn(self, params: Params, n_dates: int, seed: int, first: np.ndarray | None) -> simulating.Drawn:
        """Return all the model's kinds of data, drawn from it."""
        return simulating.drawn(
            self.history, self.moments, self.bound, self.panel, params, n_dates, seed, first
        )

    def new_data(
        self, params: Params, n_dates: int, seed: int, first: np.ndarray | None = None
    ) -> dict[str, object]:
        """Return every argument that holds data, drawn from the model."""
        panel, macro, bound, surveys = self.drawn(params, n_dates, seed, first)
        return {
            "panel": panel,
            "surveys": None if surveys is None else Simulated(surveys),
            "lower_bound": pd.Series(bound, panel.dates) if self.bound else None,
            **(
                {"macro": self.macro.dated(macro, panel.dates), "macro_means": self.macro.means}
                if self.macro
                else {}
            ),
        }

    def _observed(self, yields: pd.DataFrame, frequency: str) -> Observed:
        macro = self.macro.on(yields.index) if self.macro else np.empty((len(yields), 0))
        bound = self.bound.under(yields, frequency) if self.bound else np.full(len(yields), -np.inf)
        return Observed(yields.to_numpy(), macro, bound)

    def _by_draw(self, function: Callable[..., jax.Array], *rows: object) -> np.ndarray:
        size = _BOUNDED_BATCH if self.bound else _PANEL_BATCH
        return np.asarray(in_batches(lambda batch: function(*batch), rows, size))
