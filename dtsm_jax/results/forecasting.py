"""The analyses of what lies after the last date."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import forecasts
from dtsm_jax.analysis.bands import BAND, band, ordered
from dtsm_jax.data.maturities import Maturity, describe, to_months
from dtsm_jax.results.record import Analyses, Maturities
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import valid_seed
from dtsm_jax.support.errors import InputError


class Forecasts(Analyses):
    """The part of `Economics` that gives predictive distributions."""

    def forecast(
        self,
        horizon: Maturities = 12,
        maturities: Maturities | None = None,
        prob: float = 0.95,
        *,
        measurement_errors: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the predictive mean and band of the model's rates after the last date.

        Rows are by `horizon`, up to the given one or at a list of them, and by `maturity`. For futures they
        are by `contract`, meaning the one with that place in the strip at the horizon, unless `maturities`
        asks for average short rates. With `measurement_errors` they are the model's own rates as observed.
        """
        horizons, labels, future = self._future(horizon, maturities, measurement_errors, seed)
        return forecast_table(future, horizons, labels, self.record.dated.dates[-1], prob)

    def forecast_draws(
        self,
        horizon: Maturities = 12,
        maturities: Maturities | None = None,
        *,
        measurement_errors: bool = False,
        seed: int = 0,
    ) -> xr.DataArray:
        """Return the paths behind `forecast`, by draw, horizon and rate, for joint probabilities."""
        horizons, labels, future = self._future(horizon, maturities, measurement_errors, seed)
        dates = ("horizon", forecasts.future_dates(self.record.dated.dates[-1], horizons).to_numpy())
        return xr.DataArray(
            np.stack([drawn for _, drawn in future], axis=1),
            {"horizon": horizons, labels.name: labels, "date": dates},
            ("draw", "horizon", labels.name),
            name="yields" if labels.name == "maturity" else "rates",
        )

    def forecast_correlations(
        self, horizon: Maturity = 1, *, measurement_errors: bool = True, seed: int = 0
    ) -> pd.DataFrame:
        """Return the predictive correlations among the model's own rates at one horizon."""
        drawn = self.forecast_draws([to_months(horizon)], measurement_errors=measurement_errors, seed=seed)
        return drawn[:, 0].to_pandas().corr()

    def short_rate_forecast(
        self, horizon: Maturities = 120, prob: float = 0.95, *, seed: int = 0
    ) -> pd.DataFrame:
        """Return the predictive mean and band of the one-period rate, by horizon."""
        return self.forecast(horizon, [self.record.draws.months_per_period], prob, seed=seed).droplevel(
            "maturity"
        )

    def _future(
        self, horizon: Maturities, maturities: Maturities | None, has_errors: bool, seed: int
    ) -> tuple[list, pd.Index, Iterator]:
        """Return the horizons, the rates' labels, and each horizon's mean rates and draws in turn."""
        horizons, draws = self.record.horizons(horizon), self.record.dated.on_last_date()
        labels, starts, ends = self.record.rates(
            maturities, forecasts.future_dates(draws.dates[-1], horizons)
        )
        index = forecasts.enough_paths(len(draws))
        future = forecasts.future_rates(draws.subset(index), horizons, starts, ends, valid_seed(seed))
        if has_errors:
            columns = self._own_columns(labels)
            params, rng = (
                take(take(self.record.params, self.record.paths.draws), index),
                np.random.default_rng([seed, 1]),
            )
            future = (
                (mean, drawn + self.model.spec.measurement_errors(params, rng)[:, columns])
                for mean, drawn in future
            )
        return horizons, labels, future

    def _own_columns(self, labels: pd.Index) -> np.ndarray:
        """Return the places of some rates among the model's own, which alone have measurement errors."""
        own = self.record.rates(None).labels
        if labels.name != own.name:
            raise InputError(f"Measurement errors exist only for the {own.name}s. Leave out maturities.")
        if not labels.isin(own).all():
            raise InputError(
                f"Measurement errors exist only at the model's maturities: {describe(own.tolist())}."
            )
        return own.get_indexer(labels)


def forecast_table(
    future: Iterable[tuple[np.ndarray, np.ndarray]],
    horizons: list,
    labels: pd.Index,
    last: pd.Timestamp,
    prob: float,
) -> pd.DataFrame:
    """Return each horizon's means, and the band of its draws, with its date."""
    bands = [np.column_stack([mean, band(drawn, prob)[:, 1:]]) for mean, drawn in future]
    index = pd.MultiIndex.from_product([horizons, labels], names=["horizon", labels.name])
    table = pd.DataFrame(np.concatenate(bands), ordered(index), BAND)
    return table.assign(date=forecasts.future_dates(last, horizons).repeat(len(labels)))
