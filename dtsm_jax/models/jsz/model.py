"""The JSZ model that users build."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import risk_prices, samples
from dtsm_jax.core.learning import Learner
from dtsm_jax.core.model import Model
from dtsm_jax.core.priors import (
    FACTOR_NAMES,
    Bernoulli,
    BetaBinomial,
    InverseGamma,
    InverseWishart,
    checked_prior,
    scale_root,
)
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.inference.chains import Sampler
from dtsm_jax.models.jsz import inputs, observations, particles, samplers
from dtsm_jax.models.jsz.bound.levels import Bound
from dtsm_jax.models.jsz.macro.series import Macro
from dtsm_jax.models.jsz.spec import Choices, JSZSpec
from dtsm_jax.models.jsz.surveys.rows import BoundedRows, Rows
from dtsm_jax.support.checks import finite_array, positive_number, valid_seed, whole_number
from dtsm_jax.support.errors import InputError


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
        surveys: Forecasters' expectations: a table from `read_surveys`, or anything that it reads. A row is
            used if it is dated in the sample and was available by the end of that.
        survey_sd: The standard deviation of a row's error, in percent, unless the row has its own `sd`.
        lower_bound: The short rate is the larger of a shadow rate and this: a number in percent, a Series
            whose values each hold until the next, or "auto" for just under the lowest yield so far and at
            most zero.
        max_formula_error: Under a bound, prices are an approximation. With this, the prior fades out where
            their error in the ten-year yield would exceed so many percentage points.
        macro: Up to four series by date, as a DataFrame or a file. They move expectations and risk prices,
            and not today's yields. The sample ends where they do.
        macro_lag: The months until a value is known, and enters the state. By default none in `fit`, and one
            in `sequential` and `backtest`.
        macro_means: What is taken off each series. By default its mean over the model's dates.
    """

    spec: JSZSpec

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
        surveys: object = None,
        survey_sd: float = 0.5,
        lower_bound: float | str | pd.Series | None = None,
        max_formula_error: float | None = None,
        macro: object = None,
        macro_lag: int | None = None,
        macro_means: ArrayLike | None = None,
    ) -> None:
        self.full_panel = samples.as_yields(panel, "JSZ")
        self.n_factors = whole_number("n_factors", n_factors, 1, len(FACTOR_NAMES))
        self.g = positive_number("g", g)
        self.sigma_prior = checked_prior("sigma_prior", sigma_prior, InverseWishart)
        self.sigma_e_prior = checked_prior("sigma_e_prior", sigma_e_prior, InverseGamma)
        if self.sigma_prior:
            scale_root(self.sigma_prior, self.n_factors)
        sample = inputs.choose_sample(self.full_panel, maturities, self.n_factors)
        if macro is None and (macro_lag is not None or macro_means is not None):
            raise InputError("macro_lag and macro_means need macro. Pass the series, or leave them out.")
        series = None if macro is None else Macro(macro, macro_lag, macro_means, sample)
        self.panel, self.macro_lag = series.panel if series else sample, macro_lag
        self.factor_names = FACTOR_NAMES[: self.n_factors] + (series.names if series else ())

        size = self.n_factors * (len(self.factor_names) + 1)
        self.restrictions, self.model_prior, models = risk_prices.model_space(restrictions, model_prior, size)
        variances = None if prior_variances is None else inputs.checked_variances(prior_variances, size)
        choices = Choices(self.g, self.is_selecting, models, self.sigma_prior, self.sigma_e_prior, variances)

        yields = self.panel.to_frame().to_numpy()
        self._has_own_weights, self._has_own_means = weights is not None, macro_means is not None
        if weights is None:
            portfolios = inputs.principal_weights(yields, self.n_factors)
        else:
            portfolios = inputs.checked_weights(weights, self.factor_names[: self.n_factors], self.maturities)
        if series:
            self.panel = self.panel.noting(*series.doubts(yields @ portfolios.T))
        inputs.require_shocks(yields @ portfolios.T)

        self.survey_sd = positive_number("survey_sd", survey_sd)
        if max_formula_error is not None and lower_bound is None:
            raise InputError("max_formula_error needs lower_bound. Pass a bound, or leave it out.")
        self.max_formula_error = (
            None if max_formula_error is None else positive_number("max_formula_error", max_formula_error)
        )
        bound = (
            None
            if lower_bound is None
            else Bound(lower_bound, self.panel, portfolios, self.max_formula_error)
        )
        rows = None
        if surveys is not None:
            own = surveys, self.panel, self.survey_sd
            rows = BoundedRows(*own, bound.levels) if bound else Rows(*own)
            self.panel = rows.noted(self.panel)
        self.spec = JSZSpec(self.panel, portfolios, choices, rows, bound, series)

    @property
    def lower_bound(self) -> pd.Series | None:
        """The lower bound on each date."""
        bound = self.spec.bound
        return pd.Series(bound.levels, self.panel.dates, name="lower_bound") if bound else None

    @property
    def macro(self) -> pd.DataFrame | None:
        """The macro series by the date on which they enter the state, not demeaned."""
        return self.spec.macro.known.loc[self.panel.dates] if self.spec.macro else None

    @property
    def surveys(self) -> pd.DataFrame | None:
        """The survey rows that the model uses, each with its `sd`."""
        return self.spec.surveys.frame.copy() if self.spec.surveys else None

    @property
    def weights(self) -> np.ndarray:
        """The portfolios W, factors by maturities."""
        return self.spec.weights

    @property
    def factors(self) -> pd.DataFrame:
        """The portfolios W y by date, and any macro series, demeaned. `factor_paths` has shadow factors."""
        yields, macro, _ = self.spec.observed
        names = pd.Index(self.factor_names, name="factor")
        return pd.DataFrame(np.c_[yields @ self.weights.T, macro], self.panel.dates, names)

    @property
    def prior_variances(self) -> np.ndarray:
        """The prior variance of each risk price when it is free."""
        return self.spec.prior_variances

    def prior(self) -> dict[str, Array]:
        """Draw the parameters in a NumPyro program."""
        from dtsm_jax.models.jsz import program  # NumPyro takes a second to import.

        return program.prior(self.spec, self.model_prior)

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the short rate, the dynamics and the shocks of one draw, in terms of the factors W y."""
        return observations.affine_model(self.spec.observer, dict(params))

    def observe(self, params: Mapping[str, Array]) -> None:
        """Observe the yields in a NumPyro program, given the first date's factors, and then any surveys."""
        from dtsm_jax.models.jsz import program

        program.observe(self.spec, self.affine_model(params), params)

    def samplers(self) -> dict[str, Sampler]:
        """Return the collapsed default, the block samplers of Bauer (2016), and NUTS."""
        return super().samplers() | samplers.samplers(self.spec)

    def learner(self, spike: str) -> Learner:
        """Return the particle step, with an excluded risk price at a "point" or in the spike of "ssvs"."""
        if spike == "ssvs" and not (self.is_selecting and self.g > 1):
            raise InputError("spike='ssvs' needs restrictions='select', and g above 1.")
        return particles.Learner(self.spec, spike == "ssvs")

    def simulate(  # type: ignore[override]
        self,
        params: Mapping[str, object],
        n_dates: int = 300,
        seed: int = 0,
        *,
        initial: ArrayLike | None = None,
        with_surveys: bool = False,
        with_macro: bool = False,
    ) -> YieldPanel | tuple[YieldPanel | pd.DataFrame, ...]:
        """Return yields drawn from the model, at its maturities and from its first date on.

        The `factors` start at `initial`. By default they start from their stationary distribution, or at
        their first observed values if they have none. `with_surveys` adds the model's rows, with new values,
        and `with_macro` then adds the macro series.
        """
        if with_surveys and not self.spec.surveys:
            raise InputError(
                "with_surveys needs a model with surveys, whose dates and horizons are simulated."
            )
        if with_macro and not self.spec.macro:
            raise InputError("with_macro needs a model with macro series.")
        checked = self.spec.checked_params(params), whole_number("n_dates", n_dates, 1), valid_seed(seed)
        axes = {"factor": self.factor_names}
        first = None if initial is None else finite_array("initial", initial, (len(self.factor_names),), axes)
        panel, macro, _, surveys = self.spec.drawn(*checked, first)
        others = [surveys] * with_surveys
        others += [self.spec.macro.dated(macro, panel.dates)] if with_macro and self.spec.macro else []
        return (panel, *others) if others else panel

    def describe(self) -> str:
        """Return the model in one line."""
        restrictions = risk_prices.describe(self.spec.models, self.is_selecting)
        prior = f"g = {self.g:g}" if self.spec.choices.price_variances is None else "fixed prior variances"
        parts = [f"JSZ with {self.n_factors} factor{'s' * (self.n_factors > 1)}", restrictions, prior]
        parts += [f"surveys with sd {self.survey_sd:g}"] * bool(self.spec.surveys)
        parts += [self.spec.bound.describe()] if self.spec.bound else []
        parts += [f"unspanned {' and '.join(self.spec.macro.names)}"] if self.spec.macro else []
        return ", ".join(parts)

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build this model again."""
        names = [
            "n_factors",
            "g",
            "restrictions",
            "maturities",
            "model_prior",
            "sigma_prior",
            "sigma_e_prior",
        ]
        return {
            "panel": self.full_panel,
            **{name: getattr(self, name) for name in names},
            "weights": self.weights if self._has_own_weights else None,
            "prior_variances": self.spec.choices.price_variances,
            "surveys": self.spec.surveys.given if self.spec.surveys else None,
            "survey_sd": self.survey_sd,
            "lower_bound": self.spec.bound.given if self.spec.bound else None,
            "max_formula_error": self.max_formula_error,
            "macro": self.spec.macro.given if self.spec.macro else None,
            "macro_lag": self.macro_lag,
            "macro_means": self.spec.macro.means if self.spec.macro and self._has_own_means else None,
        }
