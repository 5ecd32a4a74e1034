"""A model with draws of its parameters, and the common record that they reduce to."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dtsm_jax.analysis import decomposition
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.core.model import Instruments, Model, Params, Paths
from dtsm_jax.data.futures import LONGEST_GAP
from dtsm_jax.data.maturities import Maturity, is_several, to_months_list
from dtsm_jax.support.threads import cached_property

Maturities = Maturity | Iterable[Maturity]


class Record:
    """What the groups of analyses in `Economics` start from. Each piece is computed when first needed."""

    model: Model
    _params: Params
    _other_panel: Any

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("idata", "_draws", "_paths", "_dated")
        }

    @cached_property
    def _draws(self) -> Draws:
        """Every draw, with no dates."""
        model, names = self.model, self.model.factor_names
        no_dates = np.empty((1, 0, len(names))), pd.DatetimeIndex([])
        return Draws(
            model._affine_models(self._params),
            *no_dates,
            names,
            model._months_per_period,
            model._has_convexity,
        )

    @cached_property
    def _paths(self) -> Paths:
        return self.model._paths(self._params, self._other_panel)

    @cached_property
    def _dated(self) -> Draws:
        """The draws that have a path of the factors."""
        paths = self._paths
        return dataclasses.replace(self._draws.subset(paths.draws), factors=paths.factors, dates=paths.dates)

    def _rates(self, maturities: Maturities | None, dates: pd.DatetimeIndex | None = None) -> Instruments:
        """Return the yields at some maturities, or else the model's own rates, which may be contracts."""
        if maturities is None:
            return self.model._instruments(None if dates is None else self._panel, dates)
        months = to_months_list(maturities)
        return Instruments(pd.Index(months, name="maturity"), np.zeros(len(months)), np.array(months))

    def _horizons(self, horizon: Maturities) -> list[float]:
        """Return the listed horizons, or every month or longer period up to the one given."""
        months = sorted(to_months_list(horizon))
        self._draws.periods(months)
        step = max(int(self._draws.months_per_period), 1)
        return months if is_several(horizon) else [*range(step, int(np.ceil(months[0])), step), months[0]]

    @property
    def _panel(self) -> Any:
        return self.model.panel if self._other_panel is None else self._other_panel

    def _observed(self) -> pd.DataFrame:
        return self._panel.to_frame().reindex(
            index=self._dated.dates, columns=self.model._instruments().labels
        )

    def _period_numbers(self) -> np.ndarray:
        """Return each date's place in the calendar, which counts the periods that the data skip."""
        return self._panel.periods().get_indexer(self._dated.dates)

    def _rows_with_change(self) -> np.ndarray:
        """Return the rows that have rates, and that come one period after a row with rates."""
        is_seen = self._observed().notna().any(axis=1).to_numpy()
        is_next = np.diff(self._period_numbers()) == 1
        if self._panel.frequency == "daily":
            is_next &= np.diff(self._dated.dates) <= LONGEST_GAP
        return 1 + np.flatnonzero(is_next & is_seen[1:] & is_seen[:-1])

    def _observed_changes(self) -> pd.DataFrame:
        """Return each rate's change over one period. If the model follows rolls, their days are left out."""
        rows, observed = self._rows_with_change(), self._observed()
        starts = np.broadcast_to(self._rates(None, observed.index).starts, observed.shape)[:, 0]
        return observed.diff().iloc[rows[starts[rows] <= starts[rows - 1]]].reindex(observed.index)

    def _fitted(self) -> pd.DataFrame:
        labels, starts, ends = self._rates(None, self._dated.dates)
        return pd.DataFrame(decomposition.mean_rates(self._dated, starts, ends), self._dated.dates, labels)
