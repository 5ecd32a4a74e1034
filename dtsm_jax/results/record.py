"""A model with draws of its parameters, and the common record that they reduce to."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from dtsm_jax.analysis import decomposition
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.core.model import Model
from dtsm_jax.core.spec import Instruments, Params, Paths
from dtsm_jax.data.futures import LONGEST_GAP, contract_number
from dtsm_jax.data.maturities import Maturity, is_several, to_months, to_months_list
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import Date
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import cached_property

Maturities = Maturity | Iterable[Maturity]


class Record:
    """What every analysis starts from. Each piece is computed when first needed."""

    def __init__(self, model: Model, params: Params, other_panel: YieldPanel | None = None) -> None:
        self.model, self.params, self.other_panel = model, params, other_panel

    def __reduce__(self) -> tuple:
        return Record, (self.model, self.params, self.other_panel)

    def thinned(self, count: int) -> "Record":
        """Return about so many evenly spaced draws, which is all that a figure can show."""
        few = Record(self.model, self.params, self.other_panel)
        few.draws, few.dated = (
            each.subset(slice(None, None, max(len(each) // count, 1))) for each in (self.draws, self.dated)
        )
        return few

    def on_last_date(self) -> "Record":
        """Return the record with only the last date's factors."""
        last = Record(self.model, self.params, self.other_panel)
        last.draws, last.dated = self.draws, self.dated.on_last_date()
        return last

    def on_own_dates(self) -> "Record":
        """Return the record on the model's own data."""
        return self if self.other_panel is None else Record(self.model, self.params)

    def own_rate(self, rate: Maturity | None) -> Instruments:
        """Return one of the model's contracts, by number, or of its yields. By default the most distant."""
        labels, starts, ends = self.rates(None)
        read = contract_number if labels.name == "contract" else to_months
        wanted = labels[-1] if rate is None else read(rate)
        if wanted not in labels:
            raise InputError(f"{rate!r} is not a {labels.name} of the model. Choose from {labels.tolist()}.")
        return Instruments(*(each[labels == wanted] for each in (labels, starts, ends)))

    @cached_property
    def draws(self) -> Draws:
        """Every draw, with no dates."""
        model, names = self.model, self.model.factor_names
        no_dates = np.empty((1, 0, len(names))), pd.DatetimeIndex([])
        return Draws(
            model.spec.affine_models(self.params),
            *no_dates,
            names,
            model.spec.months_per_period,
            model.spec.has_convexity,
            np.empty(0) if model.spec.has_bound else None,
        )

    @cached_property
    def paths(self) -> Paths:
        """The factors, for some of the draws or all."""
        return self.model.spec.paths(self.params, self.other_panel)

    @cached_property
    def dated(self) -> Draws:
        """The draws that have a path of the factors."""
        paths = self.paths
        return dataclasses.replace(
            self.draws.subset(paths.draws), factors=paths.factors, dates=paths.dates, bounds=paths.bounds
        )

    def today(self, date: Date | None) -> Draws:
        """Return the draws on one date, by default the last. Without a bound, any date is like any other."""
        if date is None and not self.model.spec.has_bound:
            return self.draws
        dated = self.dated if date is None else decomposition.within(self.dated, "date", date)
        return dated.on_last_date() if self.model.spec.has_bound else self.draws

    def rates(self, maturities: Maturities | None, dates: pd.DatetimeIndex | None = None) -> Instruments:
        """Return the yields at some maturities, or else the model's own rates, which may be contracts."""
        if maturities is None:
            return self.model.spec.instruments(None if dates is None else self.panel, dates)
        months = to_months_list(maturities)
        return Instruments(pd.Index(months, name="maturity"), np.zeros(len(months)), np.array(months))

    def horizons(self, horizon: Maturities) -> list[float]:
        """Return the listed horizons, or every month or longer period up to the one given."""
        months = sorted(to_months_list(horizon))
        self.draws.periods(months)
        step = max(int(self.draws.months_per_period), 1)
        return months if is_several(horizon) else [*range(step, int(np.ceil(months[0])), step), months[0]]

    @property
    def panel(self) -> YieldPanel:
        """The data that the paths are for."""
        return self.model.panel if self.other_panel is None else self.other_panel

    def observed(self) -> pd.DataFrame:
        """Return the model's own rates in the data."""
        return self.panel.to_frame().reindex(
            index=self.dated.dates, columns=self.model.spec.instruments().labels
        )

    def period_numbers(self) -> np.ndarray:
        """Return each date's place in the calendar, which counts the periods that the data skip."""
        return self.panel.periods().get_indexer(self.dated.dates)

    def rows_with_change(self) -> np.ndarray:
        """Return the rows that have rates, and that come one period after a row with rates."""
        is_seen = self.observed().notna().any(axis=1).to_numpy()
        is_next = np.diff(self.period_numbers()) == 1
        if self.panel.frequency == "daily":
            is_next &= np.diff(self.dated.dates) <= LONGEST_GAP
        return 1 + np.flatnonzero(is_next & is_seen[1:] & is_seen[:-1])

    def observed_changes(self) -> pd.DataFrame:
        """Return each rate's change over one period. If the model follows rolls, their days are left out."""
        rows, observed = self.rows_with_change(), self.observed()
        starts = np.broadcast_to(self.rates(None, observed.index).starts, observed.shape)[:, 0]
        return observed.diff().iloc[rows[starts[rows] <= starts[rows - 1]]].reindex(observed.index)

    def fitted(self) -> pd.DataFrame:
        """Return the posterior mean of the model's own rates."""
        labels, starts, ends = self.rates(None, self.dated.dates)
        return pd.DataFrame(decomposition.mean_rates(self.dated, starts, ends), self.dated.dates, labels)


class Analyses:
    """A group of the methods of `Economics`."""

    record: Record

    @property
    def model(self) -> Model:
        """The model, with its data."""
        return self.record.model


def forward_span(start: Maturity, end: Maturity) -> tuple[float, float]:
    """Return the two ends of a forward rate, in months."""
    near, far = to_months(start, allow_zero=True), to_months(end)
    if near >= far:
        raise InputError(f"A forward rate must start before it ends, but {start!r} is not before {end!r}.")
    return near, far
