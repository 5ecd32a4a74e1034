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
from dtsm_jax.models.jsz.spec import Choices, JSZSpec
from dtsm_jax.models.jsz.surveys.rows import Rows, without_notes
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
    ) -> None:
        self.full_panel = samples.as_yields(panel, "JSZ")
        self.n_factors = whole_number("n_factors", n_factors, 1, len(FACTOR_NAMES))
        self.factor_names = FACTOR_NAMES[: self.n_factors]
        self.g = positive_number("g", g)
        self.sigma_prior = checked_prior("sigma_prior", sigma_prior, InverseWishart)
        self.sigma_e_prior = checked_prior("sigma_e_prior", sigma_e_prior, InverseGamma)
        if self.sigma_prior:
            scale_root(self.sigma_prior, self.n_factors)
        size = self.n_factors * (self.n_factors + 1)
        self.restrictions, self.model_prior, models = risk_prices.model_space(restrictions, model_prior, size)
        variances = None if prior_variances is None else inputs.checked_variances(prior_variances, size)
        choices = Choices(self.g, self.is_selecting, models, self.sigma_prior, self.sigma_e_prior, variances)

        self.panel = inputs.choose_sample(self.full_panel, maturities, self.n_factors)
        yields = self.panel.to_frame().to_numpy()
        self._has_own_weights = weights is not None
        if weights is None:
            portfolios = inputs.principal_weights(yields, self.n_factors)
        else:
            portfolios = inputs.checked_weights(weights, self.factor_names, self.maturities)
        inputs.require_shocks(yields @ portfolios.T)
        self.survey_sd = positive_number("survey_sd", survey_sd)
        rows = None if surveys is None else Rows(surveys, self.panel, self.survey_sd)
        self.panel = rows.noted(self.panel) if rows else without_notes(self.panel)
        self.spec = JSZSpec(self.panel, portfolios, choices, rows)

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
        """The factors W y, by date."""
        return self.spec.factors_of(self.panel)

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
    ) -> YieldPanel | tuple[YieldPanel, pd.DataFrame]:
        """Return yields drawn from the model, at its maturities and from its first date on.

        The factors start at `initial`. By default they start from their stationary distribution, or at their
        first observed values if they have none. `with_surveys` adds the model's rows, with new values.
        """
        if with_surveys and not self.spec.surveys:
            raise InputError(
                "with_surveys needs a model with surveys, whose dates and horizons are simulated."
            )
        checked = self.spec.checked_params(params), whole_number("n_dates", n_dates, 1), valid_seed(seed)
        axes = {"factor": self.factor_names}
        first = None if initial is None else finite_array("initial", initial, (self.n_factors,), axes)
        panel = self.spec.simulated(*checked, first)
        return (panel, self.spec.simulated_surveys(checked[0], panel, seed).frame) if with_surveys else panel

    def describe(self) -> str:
        """Return the model in one line."""
        restrictions = risk_prices.describe(self.spec.models, self.is_selecting)
        prior = f"g = {self.g:g}" if self.spec.choices.price_variances is None else "fixed prior variances"
        surveys = f", surveys with sd {self.survey_sd:g}" * bool(self.spec.surveys)
        return (
            f"JSZ with {self.n_factors} factor{'s' * (self.n_factors > 1)}, {restrictions}, {prior}{surveys}"
        )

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
        }
