"""The command-line flags of JSZ."""

import dataclasses
import os
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, SelectionFlags
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(SelectionFlags):
    """The arguments of JSZ."""

    priors = ("sigma_prior", "sigma_e_prior")
    files = ("surveys",)
    samplers = ("gibbs", "gvs", "ssvs", "rjmcmc")

    n_factors: int = 3
    """The number of factors, from 1 to 5."""
    g: float = 100
    """The prior variance of a free risk price, as a multiple of its estimate's variance."""
    surveys: str | None = None
    """A file or folder of forecasters' expectations, or spf to download the Philadelphia Fed's."""
    survey_sd: float = 0.5
    """The standard deviation of a survey's error, in percent."""

    def later_data(self, data: DataOptions) -> dict[str, object]:
        """Return the surveys, if there are any."""
        from dtsm_jax.data.surveys import read_surveys
        from dtsm_jax.datasets import fetch_spf

        if self.surveys == "spf" and not os.path.exists("spf"):
            return {"surveys": fetch_spf(refresh=data.refresh)}
        return {"surveys": read_surveys(self.surveys, dayfirst=data.dayfirst)} if self.surveys else {}

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.models.jsz.model import JSZ

        if self.survey_sd != Flags.survey_sd and not self.surveys:
            raise InputError("--survey-sd needs --surveys.")
        return JSZ(
            data.read(sources),
            self.n_factors,
            self.g,
            self.parsed_restrictions(),
            data.maturities,
            model_prior=self.parsed_model_prior(),
            surveys=self.later_data(data).get("surveys"),
            survey_sd=self.survey_sd,
        )
