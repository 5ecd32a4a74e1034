"""The command-line flags of ACM."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING

from dtsm_jax.core.flags import DataOptions, FactorFlags
from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    from dtsm_jax.core.model import Model
    from dtsm_jax.results.economics import Economics


@dataclasses.dataclass(frozen=True, kw_only=True)
class Flags(FactorFlags):
    """The arguments of `acm`."""

    bootstrap: int = 0
    """For acm, how many resampled histories to take bands from."""

    def load(self, sources: list[str], data: DataOptions) -> "Model":
        """Return the model with its data. Svensson parameters give every maturity, so those come first."""
        from dtsm_jax.models.acm.model import ACM, EVERY_MONTH

        panel = None
        with contextlib.suppress(InputError):
            panel = dataclasses.replace(data, maturities=data.maturities or EVERY_MONTH).read(sources)
        return ACM(panel or data.read(sources), 5 if self.n_factors is None else self.n_factors)

    def estimate(self, model: "Model", seed: int) -> "Economics":
        """Return the regressions' estimate."""
        from dtsm_jax.models.acm.model import ACM, estimated

        assert isinstance(model, ACM)
        return estimated(model, self.bootstrap, seed)
