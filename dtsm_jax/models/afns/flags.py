"""The command-line flags of AFNS."""

import dataclasses
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, MacroFlags

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(MacroFlags):
    """The arguments of AFNS."""

    priors = (
        "kappa_prior",
        "lambda0_prior",
        "diagonal_prior",
        "off_diagonal_prior",
        "shock_sd_prior",
        "sigma_e_prior",
    )
    files = ("macro",)
    samplers = ("tarb", "tafb")

    transition: str = "full"
    """For afns, full or diagonal."""

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.models.afns.model import AFNS

        return AFNS(data.read(sources), self.read_macro(data), data.maturities, transition=self.transition)
