"""The command-line flags of AFNS."""

import dataclasses
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, ModelFlags
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(ModelFlags):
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

    macro: str | None = None
    """For afns, a file of observed factors by date."""
    macro_columns: str | None = None
    """Which of its columns to use, such as inflation,fed_funds. By default all."""
    transition: str = "full"
    """For afns, full or diagonal."""

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data."""
        from dtsm_jax.data.series import read_series
        from dtsm_jax.models.afns.model import AFNS

        if self.macro_columns and not self.macro:
            raise InputError("--macro-columns needs --macro.")
        macro = read_series(self.macro, self.macro_columns, dayfirst=data.dayfirst) if self.macro else None
        return AFNS(data.read(sources), macro, data.maturities, transition=self.transition)
