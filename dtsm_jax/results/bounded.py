"""The analyses of a model with a lower bound."""

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.analysis.decomposition import dated_band
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.liftoff import liftoff
from dtsm_jax.data.maturities import Maturity, to_months
from dtsm_jax.results.record import Analyses
from dtsm_jax.support.checks import band_probability, positive_number, valid_seed
from dtsm_jax.support.errors import InputError

NAMES = {"shadow_rate", "liftoff"}


class AtTheBound(Analyses):
    """The part of `Economics` that needs a lower bound."""

    def shadow_rate(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the one-period rate that would hold without the bound, by date, with its band.

        The band takes the bound as known. The shadow rate depends on that far more than the band suggests.
        """
        draws = self._bounded("shadow_rate")
        return dated_band(draws, Loadings(*map(np.asarray, draws.model.short_rate)), prob)

    def liftoff(
        self, threshold: float = 0.25, prob: float = 0.95, *, horizon: Maturity = 120, seed: int = 0
    ) -> pd.DataFrame:
        """Return, by date, the months until the short rate is first `threshold` above the bound.

        The `median`, `lower` and `upper` are over simulated paths, and are infinite if they lie beyond the
        `horizon`. `beyond_horizon` is the share of paths that do, and the `mean` counts those at the horizon.
        """
        checked = positive_number("threshold", threshold), to_months(horizon), band_probability(prob)
        return liftoff(self._bounded("liftoff"), *checked, valid_seed(seed))

    def _bounded(self, name: str) -> Draws:
        if not self.model.spec.has_bound:
            raise InputError(f"{name} needs a model with a lower_bound, and this is {self.model.describe()}.")
        return self.record.dated
