"""The analyses of what would follow from some conditions, and of macro series."""

import functools
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import forecasts, scenarios
from dtsm_jax.analysis.bands import band_table
from dtsm_jax.analysis.macro import spanned
from dtsm_jax.analysis.rates import PARTS, rates_of
from dtsm_jax.data.conditions import Condition, read_conditions
from dtsm_jax.data.maturities import label
from dtsm_jax.results.forecasting import forecast_table
from dtsm_jax.results.record import Analyses, Maturities, Record
from dtsm_jax.support.checks import band_probability, one_of, positive_number, valid_seed
from dtsm_jax.support.errors import InputError

FOR_MACRO = {"macro_forecast", "macro_spanning"}

_FEWEST_EFFECTIVE = 200


class Scenarios(Analyses):
    """The part of `Economics` that gives conditional forecasts."""

    def scenario(
        self,
        conditions: object,
        horizon: Maturities = 24,
        maturities: Maturities | None = None,
        prob: float = 0.95,
        seed: int = 0,
        *,
        tolerance: float = 0,
        part: str = "fitted",
    ) -> pd.DataFrame:
        """Return the forecast given some values of yields or macro series, laid out as `forecast`.

        That is a conditional forecast, not the effect of a policy. Its `attrs` have the `plausibility`, which
        is the share of unconditional outcomes that are at least as unusual, the conditions' predictive
        `log_density`, and how many `effective_draws` carry the weight.

        Args:
            conditions: A DataFrame, a dict of dicts or a file. Rows are horizons in months or dates, and
                columns are maturities or macro names. A blank is free, and a cell such as "2 ± 0.25" has its
                own sd.
            tolerance: The standard deviation of every other condition. Zero makes them exact.
            part: "fitted", "risk_neutral" or "term_premium" for the yields, or "macro" for those series.
        """
        one_of("part", part, (*PARTS, "macro"))
        return Scenario(self.record, conditions, horizon, maturities, tolerance, seed).table(part, prob)

    def scenario_draws(
        self,
        conditions: object,
        horizon: Maturities = 24,
        maturities: Maturities | None = None,
        *,
        seed: int = 0,
        tolerance: float = 0,
    ) -> xr.Dataset:
        """Return the equally weighted paths behind `scenario`, with a variable for each of its parts."""
        return Scenario(self.record, conditions, horizon, maturities, tolerance, seed).draws()

    def macro_forecast(self, horizon: Maturities = 12, prob: float = 0.95, *, seed: int = 0) -> pd.DataFrame:
        """Return the predictive mean and band of the macro series, by `horizon` and `series`."""
        return self.scenario(None, horizon, None, prob, seed, part="macro")

    def macro_spanning(self, prob: float = 0.95) -> pd.DataFrame:
        """Return how much of each macro series the yields span: its R² on their factors."""
        draws, names = self.record.dated, _macro_names(self.record)
        is_macro = np.isin(draws.factor_names, names)
        shares = np.array([spanned(path[:, is_macro], path[:, ~is_macro]) for path in draws.factors])
        return band_table(shares, names, prob)


class Scenario:
    """Paths that meet some conditions, and all that follows from them."""

    def __init__(
        self,
        record: Record,
        conditions: object,
        horizon: Maturities | None,
        maturities: Maturities | None,
        tolerance: float,
        seed: int,
    ) -> None:
        model, today = record.model, record.dated.on_last_date()
        if today.months_per_period < 1:
            raise InputError("A scenario needs a monthly or quarterly model.")
        sd, self._means = tolerance and positive_number("tolerance", tolerance), model.spec.macro_means
        self.conditions = read_conditions(
            conditions, sd, today.dates[-1], model.panel.frequency, list(self._means.index)
        )
        _require_possible(
            self.conditions,
            len(model.factor_names) - len(self._means),
            -np.inf if today.bounds is None else today.bounds[0],
        )

        self._record, self.horizons, (self._labels, starts, ends) = (
            record,
            record.horizons(
                max([24, *(each.horizon for each in self.conditions)]) if horizon is None else horizon
            ),
            record.rates(maturities),
        )
        self._lag, paths = model.spec.macro_lag, today.subset(forecasts.enough_paths(len(today)))
        needed = sorted({*self.horizons, *(each + self._lag for each in self.horizons)})
        in_state = list(map(self._in_state, self.conditions))
        self._today, futures, self.facts = scenarios.conditioned(
            paths, in_state, today.steps(needed), valid_seed(seed)
        )
        self._futures = dict(zip(needed, futures, strict=True))
        self._rates, self._part = rates_of(self._today, starts, ends), functools.cache(self._computed)
        if (count := self.facts["effective_draws"]) < _FEWEST_EFFECTIVE:
            warnings.warn(
                f"These conditions are so far from what the model expects that only about {count:.0f} of "
                f"{len(paths):,} draws carry the weight, so the bands are unreliable. Loosen them with a "
                "tolerance.",
                stacklevel=3,
            )

    def table(self, part: str, prob: float) -> pd.DataFrame:
        """Return one part's mean and band."""
        labels, values = self._part(part)
        table = forecast_table(values, self.horizons, labels, self._today.dates[-1], band_probability(prob))
        table.attrs = dict(self.facts)
        return table

    def draws(self) -> xr.Dataset:
        """Return every part's paths."""
        dates = ("horizon", forecasts.future_dates(self._today.dates[-1], self.horizons).to_numpy())
        found = {}
        for part in (*PARTS, *["macro"] * len(self._means[:1])):
            labels, values = self._part(part)
            coords = {"horizon": self.horizons, labels.name: labels, "date": dates}
            found[part] = xr.DataArray(
                np.stack([drawn for _, drawn in values], axis=1), coords, ("draw", "horizon", labels.name)
            )
        return xr.Dataset(found, attrs=self.facts)

    def _in_state(self, condition: Condition) -> Condition:
        """Return a macro condition as one on the state, which holds the series demeaned and after its lag."""
        horizon, series, value, sd = condition
        return (
            Condition(horizon + self._lag, series, value - self._means[series], sd)
            if isinstance(series, str)
            else condition
        )

    def _computed(self, part: str) -> tuple[pd.Index, list[tuple[np.ndarray, np.ndarray]]]:
        if part != "macro":
            return self._labels, [
                self._futures[each].of(self._rates, part, self._today) for each in self.horizons
            ]
        names, means = _macro_names(self._record), self._means.to_numpy()
        own, futures = (
            np.isin(self._today.factor_names, names),
            (self._futures[each + self._lag] for each in self.horizons),
        )
        return names, [
            (each.mean[:, own].mean(axis=0) + means, each.drawn[:, own] + means) for each in futures
        ]


def _macro_names(record: Record) -> pd.Index:
    if record.model.spec.macro_means.empty:
        raise InputError(f"This needs a model with macro series, and this is {record.model.describe()}.")
    return pd.Index(record.model.spec.macro_means.index, name="series")


def _require_possible(conditions: list[Condition], n_factors: int, bound: float) -> None:
    of_yields = [each for each in conditions if not isinstance(each.series, str)]
    for each in of_yields:
        if each.value + 2 * each.sd <= bound:
            raise InputError(
                f"The condition of {each.describe()} breaks the lower bound of {bound:g}. The model's yields "
                "lie above that, so raise it, or give it a tolerance."
            )
    exact = pd.Series([each.horizon for each in of_yields if not each.sd]).value_counts()
    for horizon, count in exact[exact > n_factors].items():
        raise InputError(
            f"{count} exact conditions on yields in {label(horizon)} outnumber the model's {n_factors} "
            "factors. Drop some, or give them a tolerance."
        )
