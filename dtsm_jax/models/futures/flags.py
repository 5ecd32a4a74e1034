"""The command-line flags of FuturesAFNS."""

import dataclasses
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, SelectionFlags, numbers
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(SelectionFlags):
    """The arguments of FuturesAFNS."""

    data_flags = ()
    priors = ("sigma_prior", "sigma_e_prior")
    samplers = ("random_scan", "gvs")

    contracts: str | None = None
    """For futures, which contracts to use, such as 1,2,4,8."""
    day_in_quarter: str = "constant"
    """For futures, constant or actual."""
    days_per_quarter: int = 91
    """For futures, the model's steps in a quarter."""
    prior_variance: float = 1.0
    """For futures, the prior variance of a free risk price."""

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.data.read_futures import read_futures
        from dtsm_jax.models.futures.model import FuturesAFNS

        if not sources:
            raise InputError("--model futures needs a file of daily futures.")
        contracts = numbers(self.contracts or "", int, "--contracts takes a list like 1,2,4,8") or None
        panel = read_futures(
            sources,
            contracts,
            data.start,
            data.end,
            kind=data.kind,
            units=data.units,
            dayfirst=data.dayfirst,
            sheet=data.sheet,
        )
        return FuturesAFNS(
            panel,
            self.parsed_restrictions(),
            day_in_quarter=self.day_in_quarter,
            days_per_quarter=self.days_per_quarter,
            prior_variance=self.prior_variance,
            model_prior=self.parsed_model_prior(),
        )
