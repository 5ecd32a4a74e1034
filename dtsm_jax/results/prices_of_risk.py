"""The analyses of how the prices of risk vary."""

import numpy as np
import pandas as pd

from dtsm_jax.analysis.bands import band_table, ordered
from dtsm_jax.analysis.decomposition import dated_band
from dtsm_jax.analysis.prices_of_risk import price_loadings
from dtsm_jax.results.record import Analyses
from dtsm_jax.support.batching import take


class PricesOfRisk(Analyses):
    """The part of `Economics` that gives the prices of risk, λ_t = λ + Φ x_t."""

    def risk_price_paths(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the price of each `risk` by date, with its band.

        It is the Sharpe ratio, over one of the model's periods, of an asset that rises with that shock alone.
        Bonds fall when yields rise, so a negative price of level risk means that they earn a premium. The
        shocks are orthogonal, in the order of the factors.
        """
        draws = self.record.dated
        prices = price_loadings(draws.model)
        bands = {
            name: dated_band(draws, take(prices, np.s_[:, index]), prob)
            for index, name in enumerate(draws.factor_names[: self.model.spec.n_risks])
        }
        return pd.concat(bands, axis=1, names=["risk", None])

    def risk_price_loadings(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the `intercept` of each of those prices and its slopes, by `risk` and `driver`."""
        prices, names = price_loadings(self.record.draws.model), self.model.factor_names
        index = pd.MultiIndex.from_product(
            [names[: self.model.spec.n_risks], ["intercept", *names]], names=["risk", "driver"]
        )
        values = np.concatenate([prices.intercept[..., None], prices.slope], axis=-1)
        return band_table(values[:, : self.model.spec.n_risks], ordered(index), prob)
