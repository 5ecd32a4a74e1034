"""The analyses of moves from one date to the next. They serve futures, and yields too."""

import warnings

import numpy as np
import pandas as pd

from dtsm_jax.analysis import decomposition, dynamics, news
from dtsm_jax.analysis.bands import BAND, band, band_table, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import PARTS, require_linear, split_rates
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.periods import Date, period_bounds, spacing_of
from dtsm_jax.data.series import read_series
from dtsm_jax.data.tables.sources import Source
from dtsm_jax.results.record import Analyses
from dtsm_jax.support.checks import band_probability, valid_seed
from dtsm_jax.support.errors import InputError

_WITH_OBSERVED = pd.Index([*PARTS, "observed"], name="part")


class DailyAnalyses(Analyses):
    """The part of `Economics` that follows Bauer (2011).

    A `rate` is one of the model's contracts, by its number, or else one of its yields, by maturity. Over
    time, a contract is taken at its mid-quarter horizon.
    """

    def rate_split(self, rate: Maturity | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Return a rate by date, split like `decomposition`.

        For a contract, `term_premium` is its forward premium.
        """
        _, (start,), (end,) = self.record.own_rate(rate)
        return decomposition.all_parts(self.record.dated, start, end, prob)

    def change_on(self, date: Date, prob: float = 0.95) -> pd.DataFrame:
        """Return one date's change in each rate, by `part` and rate.

        The `total` is the sum of `revised_expectations`, the `premium_surprise` and the `expected_return`.
        It is for a fixed stretch of the calendar, whose horizon shortens by a step. So it is not quite the
        difference of `rate_split`.
        """
        draws, (first, last) = self._stepping(), period_bounds("date", date)
        (rows,) = np.nonzero((draws.dates >= first) & (draws.dates <= last))
        if len(rows) != 1 or rows[0] == 0:
            raise InputError(
                f"{date!r} is not one of the dates that have a change: {draws.dates[1]:%Y-%m-%d} to "
                f"{draws.dates[-1]:%Y-%m-%d}, without holidays."
            )
        if (row := rows[0]) not in self.record.rows_with_change():
            raise InputError(
                f"{date!r} is in a gap in the data or just after one, so it has no change over one period. "
                "For a longer span, use change(before, after)."
            )
        labels, starts, ends = self.record.rates(None, draws.dates[rows])
        split = split_rates(draws, starts.ravel(), ends.ravel())
        values = news.change_parts(draws, split, draws.factors[:, row - 1], draws.factors[:, row])
        return band_table(
            values,
            ordered(pd.MultiIndex.from_product([pd.Index(news.CHANGE_PARTS, name="part"), labels])),
            prob,
        )

    def changes_over_time(self, rate: Maturity | None = None, prob: float = 0.95) -> pd.DataFrame:
        """Return the same parts for one rate on every date. By default it is the most distant.

        They are missing in a gap in the data, and on the date after it.
        """
        draws, (_, starts, ends) = self._stepping(), self.record.own_rate(rate)
        split, paths = split_rates(draws, starts, ends), draws.factors.swapaxes(0, 1)
        bands = np.full((len(paths), len(news.CHANGE_PARTS) * len(BAND)), np.nan)
        for row in self.record.rows_with_change():
            bands[row] = band(news.change_parts(draws, split, paths[row - 1], paths[row]), prob).ravel()
        columns = pd.MultiIndex.from_product([news.CHANGE_PARTS, BAND], names=["part", None])
        return pd.DataFrame(bands[1:], draws.dates[1:], columns)

    def rate_volatility(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the standard deviation of one step's innovation in each rate, by `part` and rate.

        The part `observed` is that of the data's changes over one step, which include measurement errors.
        """
        labels, starts, ends = self.model.spec.instruments()
        values = dynamics.volatilities(self._stepping(), starts.tolist(), ends.tolist())
        observed = np.broadcast_to(self.record.observed_changes().std(), (len(values), 1, len(labels)))
        index = ordered(pd.MultiIndex.from_product([_WITH_OBSERVED, labels]))
        return band_table(np.concatenate([values, observed], axis=1), index, prob)

    def news_responses(
        self,
        surprises: Source | pd.Series,
        prob: float = 0.95,
        *,
        standardise: bool = True,
        smoothed: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return how each rate and its two parts respond on the day, by `surprise`, `part` and rate.

        The part `observed` is least squares on the changes in the data, with its confidence interval.
        Surprises on days with no rates, or none in the week before, are left out with a warning and listed in
        `attrs["unmatched"]`. For yields, use `fit.apply_to(daily_panel).news_responses(...)`.

        Args:
            surprises: A table by date, with a column for each kind of news. A blank or a zero is no news.
            standardise: Give responses to a surprise of one standard deviation, and not of one unit.
            smoothed: For futures, use the drawn paths of the factors, as Bauer (2011) does, and not those
                that fit each day's rates. The paths spread a jump over several days, so responses shrink.
        """
        require_linear(self.record.draws)
        draws, prob = self.record.dated, band_probability(prob)
        if (
            self.record.panel.frequency != "daily"
            or spacing_of(draws.dates.to_numpy(), True, "the fit") != "daily"
        ):
            raise InputError(
                "News needs daily rates. Use fit.apply_to(dtsm.read_yields(..., frequency='daily'))."
            )
        table, (labels, starts, ends) = read_series(surprises), self.model.spec.instruments()
        used, unmatched = news.matched(table, draws.dates[self.record.rows_with_change()])
        changes = self._factor_changes(draws.dates.get_indexer(used.index), smoothed)
        split = split_rates(draws, starts, ends)
        values = news.responses(changes, list(split), used, np.random.default_rng(valid_seed(seed)))
        observed = news.observed_responses(self.record.observed_changes(), used, prob)
        bands = np.concatenate([band(values, prob), observed[:, None]], axis=1)
        if standardise:
            bands *= used[used != 0].std().to_numpy()[:, None, None, None]
        index = pd.MultiIndex.from_product([table.columns.rename("surprise"), _WITH_OBSERVED, labels])
        result = pd.DataFrame(bands.reshape(-1, len(BAND)), ordered(index), BAND)
        result.attrs = {"n_days": len(used), "unmatched": unmatched.strftime("%Y-%m-%d").tolist()}
        if len(unmatched):
            inside = [day for day in unmatched if draws.dates[0] <= day <= draws.dates[-1]]
            warnings.warn(
                f"Left out the surprises of {len(unmatched)} days that lack rates to compare: "
                f"{len(unmatched) - len(inside)} outside the sample, and {len(inside)} inside it"
                f"{': ' * bool(inside)}{', '.join(f'{day:%Y-%m-%d}' for day in inside[:5])}. "
                "See attrs['unmatched'].",
                stacklevel=2,
            )
        return result

    def _factor_changes(self, rows: np.ndarray, smoothed: bool) -> np.ndarray:
        """Return the factors' changes on some days, by draw. Only a daily model's filter links the days."""
        draws = self.record.dated
        if smoothed or not self.model.spec.has_latent_factors or self.model.panel.frequency != "daily":
            return draws.factors[:, rows] - draws.factors[:, rows - 1]
        rates, (_, starts, ends) = self.record.observed().to_numpy(), self.record.rates(None, draws.dates)
        before, after = (news.unsmoothed(draws, rates, starts, ends, each) for each in (rows - 1, rows))
        return after - before

    def _stepping(self) -> Draws:
        require_linear(self.record.draws)
        if self.record.panel.frequency != self.model.panel.frequency:
            raise InputError(
                f"A change is over one step of the model, so it needs {self.model.panel.frequency} dates."
            )
        return self.record.dated
