"""What a posterior says about rates. Each method is one analysis of the common record of draws."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dtsm_jax.analysis import decomposition, returns
from dtsm_jax.analysis.bands import band_table, ordered
from dtsm_jax.analysis.rates import rates_of, require_linear
from dtsm_jax.core.model import Model, require_model
from dtsm_jax.data.maturities import Maturity, to_months, to_months_list
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import Date, Span
from dtsm_jax.results import bounded, specific
from dtsm_jax.results.daily import DailyAnalyses
from dtsm_jax.results.dynamics import Dynamics
from dtsm_jax.results.forecasting import Forecasts
from dtsm_jax.results.prices_of_risk import PricesOfRisk
from dtsm_jax.results.record import Maturities, Record, forward_span
from dtsm_jax.results.scenarios import FOR_MACRO, Scenarios
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import band_probability, valid_seed, whole_number
from dtsm_jax.support.errors import InputError

_FOR_BONDS = {"campbell_shiller", "expected_returns", "return_predictability", "scenario", "scenario_draws"}
_FOR_LINEAR = {
    "campbell_shiller",
    "return_predictability",
    "change_on",
    "changes_over_time",
    "news_responses",
}
_FOR_FUTURES = {"rate_split", "rate_volatility"}


class Economics(
    Forecasts, Scenarios, Dynamics, PricesOfRisk, DailyAnalyses, bounded.AtTheBound, specific.Specific
):
    """The analyses of a model at some parameters. Every `Fit` has them, over its posterior draws.

    Rates are in percent per year, and a bare maturity or horizon is in months. A band is the equal-tailed
    credible interval with probability `prob`, and comes with the posterior mean as `mean`, `lower`, `upper`.

    Args:
        model: The model, with its data.
        params: One value of the parameters, such as a maximum-likelihood estimate.

    Attributes:
        record: The draws, with `record.params` by name. Its other members are the library's, not a promise.
    """

    def __init__(self, model: Model, params: Mapping[str, object]) -> None:
        require_model(model)
        self.record = Record(model, take(model.spec.checked_params(params), None))

    def term_premium(
        self, maturity: Maturities = 120, prob: float = 0.95, *, include_convexity: bool = False
    ) -> pd.DataFrame:
        """Return the fitted yield less the risk-neutral yield, by date, with its band.

        A list of maturities gives two levels of columns, so that `fit.term_premium([60, 120])[120]` is one.
        `include_convexity` gives the premium of Chib and Kang (2016): the yield less the mean expected short
        rate.
        """
        return decomposition.yield_part(
            self.record.dated, "term_premium", maturity, prob, not include_convexity
        )

    def fitted_yields(self, maturity: Maturities = 120, prob: float = 0.95) -> pd.DataFrame:
        """Return the model's yield at any maturity, by date, with its band."""
        return decomposition.yield_part(self.record.dated, "fitted", maturity, prob)

    def risk_neutral_yields(self, maturity: Maturities = 120, prob: float = 0.95) -> pd.DataFrame:
        """Return the yield that expected short rates and convexity would give, by date, with its band."""
        return decomposition.yield_part(self.record.dated, "risk_neutral", maturity, prob)

    def decomposition(self, maturity: Maturity = 120, prob: float = 0.95) -> pd.DataFrame:
        """Return a yield by date, with a band each for `fitted`, `risk_neutral` and `term_premium`."""
        return self.forward_rates(0, maturity, prob)

    def forward_rates(self, start: Maturity = 60, end: Maturity = 120, prob: float = 0.95) -> pd.DataFrame:
        """Return the forward rate for a loan from `start` to `end`, split like `decomposition`."""
        return decomposition.all_parts(self.record.dated, *forward_span(start, end), prob)

    def change(
        self,
        before: Span,
        after: Span,
        maturity: Maturity = 120,
        prob: float = 0.95,
        *,
        forward_from: Maturity = 0,
    ) -> pd.DataFrame:
        """Return each part of a yield before and after, and its change.

        Args:
            before: A date such as "2004-06", or a window to average over: "1990" or ("1990-01", "1992-06").
            after: The same.
            forward_from: Makes the rate a forward rate, from here to `maturity`.
        """
        return decomposition.change(
            self.record.dated, before, after, *forward_span(forward_from, maturity), prob
        )

    def factor_paths(self, prob: float = 0.95) -> pd.DataFrame:
        """Return each factor by date, with its band. An observed factor's band has no width."""
        draws = self.record.dated
        bands = {
            name: band_table(draws.factors[..., index], draws.dates, prob)
            for index, name in enumerate(draws.factor_names)
        }
        return pd.concat(bands, axis=1, names=["factor", None])

    def loadings(
        self, maturities: Maturities | None = None, prob: float = 0.95, *, date: Date | None = None
    ) -> pd.DataFrame:
        """Return each yield's `intercept` and slopes, by default for the model's maturities or contracts.

        Under a lower bound they hold near one `date`'s factors, by default the last's.
        """
        (labels, starts, ends), today = self.record.rates(maturities), self.record.today(date)
        rates = rates_of(today, starts, ends).tangent("fitted", today)
        index = pd.MultiIndex.from_product(
            [["intercept", *self.model.factor_names], labels], names=["factor", labels.name]
        )
        values = np.concatenate([rates.intercept[:, None], np.asarray(rates.slope).mT], axis=1)
        return band_table(values, ordered(index), prob)

    def fit_errors(self) -> pd.DataFrame:
        """Return the observed yields less the posterior mean of the fitted ones, by date and maturity."""
        return self.record.observed() - self.record.fitted()

    def expected_returns(
        self, maturity: Maturities = 120, horizon: Maturity = 12, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return a bond's expected excess log return in percent per year, by date of purchase."""
        trades = [returns.Trade(months, to_months(horizon)) for months in to_months_list(maturity)]
        bands = (returns.expected_return(self.record.dated, trade, prob) for trade in trades)
        return decomposition.by_maturity(self.record.dated, bands, maturity)

    def return_predictability(
        self,
        maturities: Maturities = (24, 60, 84, 120),
        horizon: Maturity = 12,
        prob: float = 0.95,
        *,
        n_simulations: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the R² of excess returns on the factors, by `maturity` and `source`.

        The sources are the `data`, the model's `population`, and each `small_sample` that a posterior draw
        simulates at the data's length. A `note` says where a value does not exist or rests on fitted yields.
        """
        return self._regressions(returns.R_SQUARED, maturities, horizon, prob, n_simulations, seed)

    def campbell_shiller(
        self,
        maturities: Maturities = (24, 60, 84, 120),
        horizon: Maturity = 12,
        prob: float = 0.95,
        *,
        n_simulations: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the slopes of yield changes on scaled spreads, laid out like `return_predictability`."""
        return self._regressions(returns.CAMPBELL_SHILLER, maturities, horizon, prob, n_simulations, seed)

    def apply_to(self, panel: YieldPanel | pd.DataFrame) -> "Economics":
        """Return the analyses on other dates, which may be daily, with the same draws and no refitting.

        The panel needs the maturities that the model uses. It may skip periods: no change or return is
        taken across a gap as if there were none.
        """
        record = Record(self.model, self.record.params, self.model.spec.as_panel(panel))
        _ = record.dated  # Refuse a panel that will not do at once.
        return economics_of(record)

    def __dir__(self) -> list[str]:
        """Offer in completions only what suits the model."""
        hidden = {*specific.NEEDS} - {*self.model.spec.analyses()}
        hidden |= _FOR_FUTURES if self.model.spec.has_convexity else _FOR_BONDS
        hidden |= _FOR_LINEAR if self.model.spec.has_bound else bounded.NAMES
        hidden |= FOR_MACRO if self.model.spec.macro_means.empty else set()
        return [name for name in super().__dir__() if name not in hidden]

    def __repr__(self) -> str:
        return f"<Economics of {self.model.describe()}; {len(self.record.draws):,} draws>"

    def _regressions(
        self,
        statistic: returns.Statistic,
        maturities: Maturities,
        horizon: Maturity,
        prob: float,
        n_simulations: int,
        seed: int,
    ) -> pd.DataFrame:
        panel = self.model.full_panel if self.record.other_panel is None else self.record.panel
        if not self.model.spec.has_convexity:
            raise InputError("These regressions are for bonds. For futures, use futures_predictability.")
        require_linear(self.record.draws)
        if panel.frequency != self.model.panel.frequency:
            raise InputError(f"Return regressions need {self.model.panel.frequency} dates, like the model's.")
        trades = [returns.Trade(months, to_months(horizon)) for months in to_months_list(maturities)]
        count, rng = whole_number("n_simulations", n_simulations, 1), np.random.default_rng(valid_seed(seed))
        return returns.regression_table(
            statistic,
            self.record.dated,
            panel.to_frame(),
            self.record.period_numbers(),
            trades,
            count,
            rng,
            band_probability(prob),
        )


def economics_of(record: Record) -> Economics:
    """Return the analyses of any draws."""
    economics = Economics.__new__(Economics)
    economics.record = record
    return economics
