"""Place survey rows on a model's dates, and give the model's value for each."""

import collections
import warnings
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy
from jaxtyping import Array

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, Doubt, YieldPanel, period_ends
from dtsm_jax.data.surveys import read_surveys
from dtsm_jax.models.jsz.surveys import bounded
from dtsm_jax.models.jsz.surveys.bounded import BoundedTerm
from dtsm_jax.models.jsz.surveys.term import Spans, Term
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_BATCH = 1024
_BOUNDED_BATCH = 32
_NOTE = "Surveys: "

_coefficients = compiled(jax.vmap(Spans.coefficients, in_axes=(None, 0)))
_one_draws_coefficients = compiled(Spans.coefficients)
_bounded = compiled(jax.vmap(bounded.expected, in_axes=(None, None, 0, 0, None)), static=[1])
_one_draws_bounded = compiled(bounded.expected, static=[1])


class Simulated(NamedTuple):
    """Rows that the model drew itself. They need no check, and a draw from the prior would often fail it."""

    frame: pd.DataFrame


class Rows:
    """The survey rows that a model uses: those dated in its sample, and available by the end of that.

    Attributes:
        given: All rows, used or not.
        frame: The rows that are used, each with its `sd`.
        origins: The place among the model's dates of the factors that each row goes with.
        arrivals: The place of the first date on which it may be used.
    """

    def __init__(self, source: object, panel: YieldPanel, sd: float) -> None:
        self.given = source.frame if isinstance(source, Simulated) else read_surveys(source)
        step, dates = MONTHS_PER_PERIOD[panel.frequency], pd.DatetimeIndex(self.given["date"])
        for months in self.given["maturity"][self.given["maturity"] % step != 0]:
            raise InputError(
                f"A {panel.frequency} model cannot price the surveys' {label(months)} yield: "
                f"use a multiple of {step}m."
            )
        # A quarterly model takes the nearest quarter's end, and counts the horizons from there.
        nearest = period_ends(dates - pd.DateOffset(months=step // 2), panel.frequency)
        shift = dates.to_period("M").asi8 - nearest.to_period("M").asi8
        keys = np.column_stack(
            [self.given["maturity"], self.given["first"] + shift, self.given["last"] + shift]
        )
        distinct, groups = np.unique(keys.astype(int), axis=0, return_inverse=True)
        self.spans = _spans(distinct.tolist(), step)

        optional = self.given.reindex(columns=["sd", "available"])
        known = (
            pd.DatetimeIndex(optional["available"]).as_unit("us").where(optional["available"].notna(), dates)
        )
        origins = panel.dates.get_indexer(nearest)
        arrivals = np.maximum(origins, panel.dates.searchsorted(known))
        is_used = (origins >= 0) & (arrivals < len(panel))
        self.frame = self.given.assign(sd=optional["sd"].astype(float).fillna(sd))[is_used].reset_index(
            drop=True
        )
        self.groups, self.origins, self.arrivals = (
            groups.ravel()[is_used],
            origins[is_used],
            arrivals[is_used],
        )
        self._counts = int((origins < 0).sum()), int(((origins >= 0) & ~is_used).sum())
        if not isinstance(source, Simulated):
            self._require_percent(panel)

    def noted(self, panel: YieldPanel) -> YieldPanel:
        """Return the panel with notes on the rows."""
        dates, (n_outside, n_late) = self.frame["date"], self._counts
        if dates.empty:
            words = f"no row is dated in the sample and available by its end, {panel.dates[-1]:%Y-%m-%d}"
            warnings.warn(f"The surveys have no effect: {words}.", stacklevel=3)
            notes: list[str] = [Doubt(f"{_NOTE}{words}, so they have no effect.")]
        else:
            notes = [f"{_NOTE}used {_count(len(dates))} from {dates.min():%Y-%m} to {dates.max():%Y-%m}."]
        notes += [f"{_NOTE}left out {_count(n_outside)} outside the sample."] * bool(n_outside)
        notes += [f"{_NOTE}left out {_count(n_late)} not yet available at its end."] * bool(n_late)
        return panel.noting(*notes)

    def term(self, factors: np.ndarray, last_share: float = 1.0) -> Term | BoundedTerm:
        """Return the rows that arrive by the last of these dates, its own to the power `last_share`."""
        last, size = len(factors) - 1, factors.shape[1] + 1
        weights, constant = self._weights(last, last_share)
        table = np.column_stack(
            [np.ones(len(weights)), factors[np.minimum(self.origins, last)], self.frame["value"]]
        )
        table *= weights[:, None]
        padding = np.zeros((size + 1, size + 1))
        reduced = np.array(
            [
                np.linalg.qr(np.r_[table[self.groups == group], padding], "r")
                for group in range(len(self.spans.shares))
            ]
        )
        peak = constant - np.sum(reduced[:, size, size] ** 2) / 2
        return Term(self.spans, reduced[:, :size, :size], reduced[:, :size, size], peak)

    @in_float64
    def values(
        self, models: AffineModel, states: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the model's value for some rows by draw, given the states on their dates."""
        coefficients = in_batches(lambda batch: _coefficients(self.spans, batch), models, _BATCH)
        groups, values = self.groups[rows], np.empty((len(coefficients), states.shape[1]))
        for group in np.unique(groups):
            own = coefficients[:, group]
            values[:, groups == group] = own[:, :1] + own[:, 1:] @ states[0, groups == group].T
        return values

    def expected(self, model: AffineModel, states: Array) -> Array:
        """Return the same for one draw and all rows, in a form that can be differentiated."""
        coefficients = _one_draws_coefficients(self.spans, model)[self.groups]
        return coefficients[:, 0] + (coefficients[:, 1:] * states).sum(axis=1)

    def log_densities(
        self, models: AffineModel, states: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the log density of some rows, by draw."""
        observed, sds = (self.frame[name].to_numpy()[rows] for name in ("value", "sd"))
        return scipy.stats.norm.logpdf(observed, self.values(models, states, rows), sds)

    def simulated(self, model: AffineModel, states: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Return the rows that fall on the dates of some states, with values drawn from one draw."""
        rows = np.flatnonzero(self.origins < len(states))
        frame = self.frame.iloc[rows].reset_index(drop=True)
        means = self.values(model, states[None, self.origins[rows]], rows)[0]
        return frame.assign(value=rng.normal(means, frame["sd"]))

    def _weights(self, last: int, last_share: float) -> tuple[np.ndarray, float]:
        """Return what standardises each row's error up to a date, and the log density of no errors."""
        shares = np.select([self.arrivals < last, self.arrivals == last], [1.0, last_share])
        sds = self.frame["sd"].to_numpy()
        return np.sqrt(shares) / sds, -shares @ (LOG_TWO_PI + 2 * np.log(sds)) / 2

    def _require_percent(self, panel: YieldPanel) -> None:
        """Refuse values that are about a hundredth of the yields that span them, or a hundred times."""
        if self.frame.empty:
            return
        reach = (self.frame["last"] + self.frame["maturity"]).to_numpy()
        columns = np.abs(np.array(panel.maturities) - reach[:, None]).argmin(axis=1)
        market = np.abs(panel.to_frame().to_numpy()[self.origins, columns])
        for group in np.unique(self.groups):
            own, yields = self.frame["value"].abs()[self.groups == group], market[self.groups == group]
            is_decimal = own.max() < min(0.25, yields.max() / 25) and yields.max() > 1
            if is_decimal or own.median() > 10 * np.median(yields) + 10:
                raise InputError(
                    f"The surveys must be in percent per year, but they reach {own.max():g} where the yields "
                    f"reach {yields.max():.2f}. {'Multiply' if is_decimal else 'Divide'} them by 100."
                )


class BoundedRows(Rows):
    """The rows of a model with a lower bound, which is given for each of its dates."""

    def __init__(self, source: object, panel: YieldPanel, sd: float, bound: np.ndarray) -> None:
        super().__init__(source, panel, sd)
        self._bound = bound[self.origins]

    def term(self, factors: np.ndarray, last_share: float = 1.0) -> BoundedTerm:
        (order, sizes), (weights, peak) = (
            self._sorted(slice(None)),
            self._weights(len(factors) - 1, last_share),
        )
        origins, values = np.minimum(self.origins, len(factors) - 1), self.frame["value"].to_numpy()
        return BoundedTerm(origins[order], values[order], weights[order], peak, self.spans, sizes)

    @in_float64
    def values(
        self, models: AffineModel, states: np.ndarray, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        order, sizes = self._sorted(rows)
        draws, bound = (models, states[:, order]), self._bound[rows][order]
        values = in_batches(lambda batch: _bounded(self.spans, sizes, *batch, bound), draws, _BOUNDED_BATCH)
        return np.asarray(values)[:, np.argsort(order)]

    def expected(self, model: AffineModel, states: Array) -> Array:
        order, sizes = self._sorted(slice(None))
        return _one_draws_bounded(self.spans, sizes, model, states[order], self._bound[order])[
            np.argsort(order)
        ]

    def _sorted(self, rows: np.ndarray | slice) -> tuple[np.ndarray, tuple[int, ...]]:
        sizes = np.bincount(self.groups[rows], minlength=len(self.spans.shares))
        return np.argsort(self.groups[rows], kind="stable"), tuple(sizes.tolist())


def _spans(groups: list[list[int]], step: int) -> Spans:
    """Cut each group's months into runs of periods. A month counts toward the nearest period's end."""
    spans: dict[tuple[int, int, int], np.ndarray] = collections.defaultdict(lambda: np.zeros(len(groups)))
    for group, (maturity, first, last) in enumerate(groups):
        periods, n_months = np.unique((np.arange(first, last + 1) + step // 2) // step, return_counts=True)
        for run in np.split(np.arange(len(periods)), np.flatnonzero(np.diff(n_months)) + 1):
            spans[maturity // step, int(periods[run[0]]), len(run)][group] = (
                n_months[run].sum() / n_months.sum()
            )
    maturities, firsts, counts = zip(*spans, strict=True)
    return Spans(
        maturities, firsts, counts, tuple(map(tuple, np.transpose(list(spans.values())).tolist())), 12 // step
    )


def _count(number: int) -> str:
    return f"{number:,} row{'s' * (number != 1)}"
