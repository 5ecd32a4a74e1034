"""The analyses of how shocks move the factors and the rates."""

import numpy as np
import pandas as pd

from dtsm_jax.analysis import dynamics
from dtsm_jax.analysis.bands import band_table
from dtsm_jax.analysis.rates import PARTS
from dtsm_jax.data.maturities import Maturity, to_months_list
from dtsm_jax.data.periods import Date
from dtsm_jax.results.record import Analyses, Maturities, forward_span
from dtsm_jax.support.checks import one_of


class Dynamics(Analyses):
    """The part of `Economics` that gives persistence, responses and volatilities.

    Under a lower bound these depend on the `date`, which is by default the last.
    """

    def persistence(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the modulus of the largest eigenvalue of the factors' dynamics, under P and under Q."""
        return dynamics.persistence(self.record.draws, self.model.spec.n_risks, prob)

    def impulse_responses(
        self,
        horizon: Maturities = 120,
        prob: float = 0.95,
        *,
        maturities: Maturities | None = None,
        measure: str = "P",
        shock: str = "unit",
        part: str = "fitted",
        date: Date | None = None,
    ) -> pd.DataFrame:
        """Return how each factor responds to each shock, by `shock`, `response` and `horizon`.

        Args:
            horizon: The last horizon, or a list of horizons. A daily model takes 21 steps a month.
            maturities: Yields whose responses are wanted too.
            measure: "P" for the real world, or "Q" for the dynamics that prices imply.
            shock: "unit" moves one factor by one. "sd" is an orthogonal shock of one standard deviation: each
                moves at once only its own factor and those after it in `attrs["ordering"]`.
            part: Of those yields: "fitted", "risk_neutral" or "term_premium".
        """
        return dynamics.impulse_responses(
            self.record.today(date),
            [0, *self.record.horizons(horizon)],
            [] if maturities is None else to_months_list(maturities),
            one_of("part", part, PARTS),
            one_of("measure", measure, ("P", "Q")),
            one_of("shock", shock, ("unit", "sd")),
            prob,
        )

    def variance_decomposition(
        self,
        horizon: Maturities = (3, 12, 60),
        maturities: Maturities = 120,
        prob: float = 0.95,
        *,
        part: str = "fitted",
        date: Date | None = None,
    ) -> pd.DataFrame:
        """Return each orthogonal shock's share of the forecast error's variance, like `impulse_responses`."""
        horizons, months = self.record.horizons(horizon), to_months_list(maturities)
        return dynamics.variance_shares(
            self.record.today(date), horizons, months, one_of("part", part, PARTS), prob
        )

    def forward_volatility(
        self, start: Maturity = 60, end: Maturity = 120, prob: float = 0.95, *, date: Date | None = None
    ) -> pd.DataFrame:
        """Return the standard deviation of the one-period innovation in a forward rate and its parts."""
        start, end = forward_span(start, end)
        values = dynamics.volatilities(self.record.today(date), [start], [end])
        return band_table(values, pd.Index(PARTS, name="part"), prob)

    def volatility_curve(
        self,
        maturity: Maturities = 120,
        prob: float = 0.95,
        *,
        rate: str = "forward",
        date: Date | None = None,
    ) -> pd.DataFrame:
        """Return the same volatilities by `part` and `maturity`, up to a maturity or at a list of them.

        `rate` is "forward" for the one-period forward rates that end at each maturity, or "yield".
        """
        ends = np.array(self.record.horizons(maturity))
        is_forward = one_of("rate", rate, ("forward", "yield")) == "forward"
        return dynamics.volatility_curve(
            self.record.today(date), is_forward * (ends - self.record.draws.months_per_period), ends, prob
        )
