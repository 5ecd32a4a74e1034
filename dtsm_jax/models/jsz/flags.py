"""The command-line flags of JSZ."""

import dataclasses
import os
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from dtsm_jax.core.flags import DataOptions, FactorFlags, MacroFlags, SelectionFlags, is_number
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(FactorFlags, SelectionFlags, MacroFlags):
    """The arguments of JSZ."""

    priors = ("sigma_prior", "sigma_e_prior")
    files = ("surveys", "macro", "lower_bound")
    samplers = ("gibbs", "gvs", "ssvs", "rjmcmc")

    g: float = 100
    """The prior variance of a free risk price, as a multiple of its estimate's variance."""
    surveys: str | None = None
    """A file or folder of forecasters' expectations, or spf to download the Philadelphia Fed's."""
    survey_sd: float = 0.5
    """The standard deviation of a survey's error, in percent."""
    lower_bound: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None
    """A lower bound on rates: a number in percent, auto, or a file with one series by date."""
    max_formula_error: float | None = None
    """Under a bound, the largest error of the forward formula that the prior allows, in percent."""
    macro_lag: int | None = None
    """For jsz, the months until a macro value is known. By default 0 in a fit, and 1 in real time."""

    def later_data(self, data: DataOptions) -> dict[str, object]:
        """Return any surveys, macro series and lower bound."""
        found = {
            "surveys": self._surveys(data),
            "macro": self.read_macro(data),
            "lower_bound": self._bound(data),
        }
        return {name: each for name, each in found.items() if each is not None}

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.models.jsz.model import JSZ

        if self.survey_sd != Flags.survey_sd and not self.surveys:
            raise InputError("--survey-sd needs --surveys.")
        later = self.later_data(data)
        return JSZ(
            data.read(sources),
            3 if self.n_factors is None else self.n_factors,
            self.g,
            self.parsed_restrictions(),
            data.maturities,
            model_prior=self.parsed_model_prior(),
            surveys=later.get("surveys"),
            survey_sd=self.survey_sd,
            lower_bound=later.get("lower_bound"),
            max_formula_error=self.max_formula_error,
            macro=later.get("macro"),
            macro_lag=self.macro_lag,
        )

    def _surveys(self, data: DataOptions) -> "pd.DataFrame | None":
        from dtsm_jax.data.surveys import read_surveys
        from dtsm_jax.datasets import fetch_spf

        if self.surveys == "spf" and not os.path.exists("spf"):
            return fetch_spf(refresh=data.refresh)
        return read_surveys(self.surveys, dayfirst=data.dayfirst) if self.surveys else None

    def _bound(self, data: DataOptions) -> "float | str | pd.DataFrame | None":
        from dtsm_jax.data.series import read_series

        if self.lower_bound is None or self.lower_bound == "auto":
            return self.lower_bound
        if is_number(self.lower_bound):
            return float(self.lower_bound)
        if not os.path.exists(os.path.expanduser(self.lower_bound)):
            raise InputError(
                f"--lower-bound takes a number, auto or a file, and there is no {self.lower_bound!r}."
            )
        return read_series(self.lower_bound, dayfirst=data.dayfirst)
