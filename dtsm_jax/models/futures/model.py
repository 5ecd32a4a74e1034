"""The futures model that users build."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import ArrayLike

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import risk_prices, samples
from dtsm_jax.core.model import Model
from dtsm_jax.core.priors import (
    Bernoulli,
    BetaBinomial,
    InverseGamma,
    InverseWishart,
    checked_prior,
    shock_prior,
)
from dtsm_jax.data.futures import FuturesPanel
from dtsm_jax.inference.chains import Sampler
from dtsm_jax.models.futures import posterior, samplers
from dtsm_jax.models.futures.design import N_FACTORS
from dtsm_jax.models.futures.spec import FuturesSpec, as_futures
from dtsm_jax.support.checks import (
    finite_array,
    one_of,
    positive_number,
    valid_seed,
    whole_number,
)

_FEWEST_DATES = 60
_SIGMA_PRIOR = InverseWishart(4, 1e-4)
_SIGMA_E_PRIOR = InverseGamma(1, 1e-6)


class FuturesAFNS(Model):
    """Bauer's (2011) daily model of futures rates: three latent factors, with zero restrictions on λ₁.

    Args:
        panel: Rates from `read_futures` or `forward_strip`, or a DataFrame for `read_futures` to read.
        restrictions: "select" to let the data choose, "none" to leave all of λ₁ free, or its free elements,
            such as [2]. They are numbered from 1 to 9, column by column. λ₀ is always free.
        day_in_quarter: "constant" prices every date as mid-quarter. "actual" follows the contracts' calendar,
            so that a roll does not look like a shock.
        days_per_quarter: How many steps make a quarter in the contracts' prices, and in their split into
            expectations and premia. The paper counts 91, and 63 agrees with the calendar. As time passes, the
            model steps once a trading day in either case.
        prior_variance: Of each free risk price.
        model_prior: `Bernoulli` or `BetaBinomial`, when selecting. A number or a list means `Bernoulli`.
        sigma_prior: On ΣΣ'. By default `InverseWishart(4, 1e-4)`.
        sigma_e_prior: On σ_e². By default `InverseGamma(1, 1e-6)`.
    """

    spec: FuturesSpec
    factor_names = FuturesSpec.factor_names
    panel: FuturesPanel

    def __init__(
        self,
        panel: FuturesPanel | pd.DataFrame,
        restrictions: str | Iterable[int] = "select",
        *,
        day_in_quarter: str = "constant",
        days_per_quarter: int = 91,
        prior_variance: float = 1.0,
        model_prior: Bernoulli | BetaBinomial | float | Sequence[float] | None = None,
        sigma_prior: InverseWishart | None = None,
        sigma_e_prior: InverseGamma | None = None,
    ) -> None:
        self.full_panel = self.panel = as_futures(panel)
        self.day_in_quarter = one_of("day_in_quarter", day_in_quarter, ("constant", "actual"))
        self.days_per_quarter = whole_number("days_per_quarter", days_per_quarter, 20, 100)
        self.prior_variance = positive_number("prior_variance", prior_variance)
        self.sigma_prior = checked_prior("sigma_prior", sigma_prior, InverseWishart) or _SIGMA_PRIOR
        self.sigma_e_prior = checked_prior("sigma_e_prior", sigma_e_prior, InverseGamma) or _SIGMA_E_PRIOR
        self.restrictions, self.model_prior, models = risk_prices.model_space(
            restrictions, model_prior, N_FACTORS**2
        )

        if self.panel.kind == "sofr" and 1 in self.panel.contracts:
            note = "Left out the front SOFR contract, whose quarter is already running."
            self.panel = self.panel.with_frame(self.panel.to_frame().drop(columns=1), [note])
        self.panel = self.panel.with_frame(self.panel.every_period())
        samples.require_observed(self.panel.to_frame().add_prefix("contract "), N_FACTORS, _FEWEST_DATES)
        shocks = shock_prior(N_FACTORS, self.sigma_prior, self.sigma_e_prior)
        prior = posterior.Prior(models, np.float64(self.prior_variance), shocks)
        self.spec = FuturesSpec(
            self.panel, self.day_in_quarter, self.days_per_quarter, prior, self.is_selecting
        )

    @property
    def contracts(self) -> list[int]:
        """The contracts that the model uses."""
        return self.panel.contracts

    @property
    def maturities(self) -> list[float]:
        """The whole months from mid-quarter to the end of each contract's quarter."""
        return [3 * (contract - (self.panel.kind == "sofr")) + 1 for contract in self.contracts]

    def prior(self) -> dict[str, Array]:
        """Draw the parameters in a NumPyro program."""
        from dtsm_jax.models.futures import program  # NumPyro takes a second to import.

        return program.prior(self.spec, self.model_prior, self.sigma_prior, self.sigma_e_prior)

    def affine_model(self, params: Mapping[str, Array]) -> AffineModel:
        """Return the short rate, the daily dynamics and the shocks of one draw."""
        return self.spec.design.affine_model(params)

    def observe(self, params: Mapping[str, Array]) -> None:
        """Observe the futures rates in a NumPyro program, with the factors integrated out."""
        from dtsm_jax.models.futures import program

        program.observe(self.spec, params)

    def samplers(self) -> dict[str, Sampler]:
        """Return the default, the random scan and GVS of Bauer (2011), and NUTS."""
        return super().samplers() | samplers.samplers(self.spec)

    def simulate(
        self,
        params: Mapping[str, object],
        n_dates: int = 300,
        seed: int = 0,
        *,
        initial: ArrayLike | None = None,
    ) -> FuturesPanel:
        """Return rates drawn from the model on weekdays.

        By default the factors start as they do in the data.
        """
        checked = self.spec.checked_params(params), whole_number("n_dates", n_dates, 1), valid_seed(seed)
        if initial is None:
            return self.spec.simulated(*checked)
        first = finite_array("initial", initial, (N_FACTORS,), {"factor": self.factor_names})
        return self.spec.simulated(*checked, first)

    def describe(self) -> str:
        """Return the model in one line."""
        restrictions = risk_prices.describe(self.spec.models, self.is_selecting)
        return f"FuturesAFNS, {restrictions}, {self.day_in_quarter} day in the quarter"

    def arguments(self) -> dict[str, object]:
        """Return the arguments that would build this model again."""
        names = ["restrictions", "day_in_quarter", "days_per_quarter", "prior_variance"]
        names += ["model_prior", "sigma_prior", "sigma_e_prior"]
        return {"panel": self.full_panel, **{name: getattr(self, name) for name in names}}
