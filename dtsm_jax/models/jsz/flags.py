"""The command-line flags of JSZ."""

import dataclasses
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, SelectionFlags

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(SelectionFlags):
    """The arguments of JSZ."""

    priors = ("sigma_prior", "sigma_e_prior")
    samplers = ("gibbs", "gvs", "ssvs", "rjmcmc")

    n_factors: int = 3
    """The number of factors, from 1 to 5."""
    g: float = 100
    """The prior variance of a free risk price, as a multiple of its estimate's variance."""

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.models.jsz.model import JSZ

        restrictions, prior = self.parsed_restrictions(), self.parsed_model_prior()
        return JSZ(
            data.read(sources), self.n_factors, self.g, restrictions, data.maturities, model_prior=prior
        )
