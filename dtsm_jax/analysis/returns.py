"""Excess returns, and the regressions that predict them (Bauer 2015, section 5.3, and 2016, appendix G).

The excess return of an n-period bond held for h periods, in percent per year, is

    rx = (n y_t^n − (n − h) y_{t+h}^{n−h} − h y_t^h) / h.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.analysis import moments
from dtsm_jax.analysis.bands import BAND, band, band_by_date, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import rates_of, split_rates
from dtsm_jax.data.maturities import describe, label, tidy
from dtsm_jax.support.batching import take
from dtsm_jax.support.errors import InputError

_PATH_VALUES = 2**22
"""How many simulated factor values are held at a time."""


class Trade(NamedTuple):
    """Buying a bond of one maturity and selling it after a horizon, both in months."""

    maturity: float
    horizon: float

    @property
    def legs(self) -> list[float]:
        """The maturities of the bond bought, of the bond sold, and of the safe alternative."""
        if self.maturity <= self.horizon:
            raise InputError(
                f"A {label(self.maturity)} bond matures within the horizon of {label(self.horizon)}. "
                "Choose longer maturities or a shorter horizon."
            )
        return [self.maturity, tidy(self.maturity - self.horizon), self.horizon]

    def excess_return(self, bought: np.ndarray, sold: np.ndarray, safe: np.ndarray) -> np.ndarray:
        """Return the excess return from the three yields. It is linear, so loadings may stand for them."""
        return (self.maturity * bought - (self.maturity - self.horizon) * sold) / self.horizon - safe

    def change_and_spread(self, bought: np.ndarray, sold: np.ndarray, safe: np.ndarray) -> tuple:
        """Return both sides of Campbell and Shiller's (1991) regression.

        Without term premia its slope is 1.
        """
        return sold - bought, self.horizon / (self.maturity - self.horizon) * (bought - safe)


def expected_legs(draws: Draws, trades: Sequence[Trade]) -> list[tuple[Loadings, np.ndarray]]:
    """Return each trade's three yields as expected at purchase, and the sale's variance."""
    rates = split_rates(draws, 0, [months for trade in trades for months in trade.legs]).fitted
    laws = {
        horizon: moments.ahead(draws.model, int(draws.steps(horizon)))
        for horizon in {trade.horizon for trade in trades}
    }
    found = []
    for index, trade in enumerate(trades):
        intercept, slope = map(np.array, take(rates, np.s_[:, 3 * index : 3 * index + 3]))
        later, sold = laws[trade.horizon], slope[:, 1:2].copy()
        intercept[:, 1:2] += moments.times(sold, later.intercept)
        slope[:, 1:2] = sold @ later.transition
        found.append((Loadings(intercept, slope), moments.quadratic(sold, later.covariance, sold)[:, 0]))
    return found


def expected_return(draws: Draws, trade: Trade, prob: float) -> np.ndarray:
    """Return the band of the expected excess return, by date."""
    if draws.bounds is None:
        ((legs, _),) = expected_legs(draws, [trade])
        rate = Loadings(*(trade.excess_return(*part.swapaxes(0, 1)) for part in legs))
        return band_by_date(rate, draws.factors, prob)
    rates, law = rates_of(draws, 0, trade.legs), moments.ahead(draws.model, int(draws.steps(trade.horizon)))
    today = rates.at("fitted", draws)
    later = rates.at(
        "fitted", draws.moved(law.intercept[:, None] + draws.factors @ law.transition.mT), law.covariance
    )
    return band(trade.excess_return(today[..., 0], later[..., 1], today[..., 2]), prob)


class Statistic(NamedTuple):
    """A regression, as a function of the three yields and the factors."""

    in_sample: Callable[[Trade, Sequence[np.ndarray], np.ndarray], np.ndarray]
    """Takes yields by sample and date, and factors by sample, date and factor."""
    in_population: Callable[[Trade, Sequence[np.ndarray], np.ndarray, np.ndarray], np.ndarray]
    """Takes the expected yields' slopes, the factors' covariance and the variance of the surprise."""


def _sample_r2(trade: Trade, legs: Sequence[np.ndarray], factors: np.ndarray) -> np.ndarray:
    returns, axes = _centred(trade.excess_return(*legs)), np.linalg.qr(_centred(factors))[0]
    return (moments.times(axes.mT, returns) ** 2).sum(axis=1) / (returns**2).sum(axis=1)


def _population_r2(
    trade: Trade, legs: Sequence[np.ndarray], covariance: np.ndarray, surprise: np.ndarray
) -> np.ndarray:
    slope = trade.excess_return(*legs)
    predictable = moments.quadratic(slope, covariance, slope)[:, 0]
    return predictable / (predictable + (trade.maturity / trade.horizon - 1) ** 2 * surprise)


def _sample_slope(trade: Trade, legs: Sequence[np.ndarray], factors: np.ndarray) -> np.ndarray:
    change, spread = map(_centred, trade.change_and_spread(*legs))
    return (change * spread).sum(axis=1) / (spread**2).sum(axis=1)


def _population_slope(
    trade: Trade, legs: Sequence[np.ndarray], covariance: np.ndarray, surprise: np.ndarray
) -> np.ndarray:
    change, spread = trade.change_and_spread(*legs)
    return (moments.quadratic(change, covariance, spread) / moments.quadratic(spread, covariance, spread))[
        :, 0
    ]


R_SQUARED = Statistic(_sample_r2, _population_r2)
CAMPBELL_SHILLER = Statistic(_sample_slope, _population_slope)


class Holdings(NamedTuple):
    """The rows on which bonds are bought, and those on which they are sold one horizon later."""

    bought: np.ndarray
    sold: np.ndarray


def regression_table(
    statistic: Statistic,
    draws: Draws,
    yields: pd.DataFrame,
    periods: np.ndarray,
    trades: Sequence[Trade],
    n_simulations: int,
    rng: np.random.Generator,
    prob: float,
) -> pd.DataFrame:
    """Return a regression's statistic in the data, in population, and in samples with the data's dates.

    `periods` numbers each date's period. A return counts only if there are yields at both of its ends.
    """
    yields, periods = yields.reindex(draws.dates), periods - periods[0]
    seen, lag = periods[yields.notna().any(axis=1)], int(draws.steps(trades[0].horizon))
    bought = seen[np.isin(seen + lag, seen)]
    if len(bought) < 3 * len(draws.factor_names) + 3:
        raise InputError(
            f"{len(seen)} dates are too few for {label(trades[0].horizon)} returns, since only {len(bought)} "
            "of them have a date that much later. Shorten the horizon."
        )
    in_time = Holdings(bought, bought + lag)
    in_rows = Holdings(*np.searchsorted(periods, in_time))
    n_lost = seen[-1] - seen[0] + 1 - lag - len(bought)
    gap_note = f"Leaves out {n_lost} returns that start or end in a gap." if n_lost else ""

    is_stationary = moments.has_long_run(draws.model)
    stationary = draws.subset(is_stationary)
    covariance = moments.long_run(stationary.model).covariance
    simulated = _small_samples(
        statistic, draws.subset(rng.integers(len(draws), size=n_simulations)), trades, in_time, rng
    )

    rows = []
    for trade, small in zip(trades, simulated, strict=True):
        population, note = np.empty(0), "Does not exist, because the dynamics have a unit or explosive root."
        if len(stationary):
            ((legs, surprise),) = expected_legs(stationary, [trade])
            population = statistic.in_population(trade, np.split(legs.slope, 3, axis=1), covariance, surprise)
            note = f"Exists only in the {is_stationary.mean():.1%} of draws that are stationary." * (
                not is_stationary.all()
            )
        value, data_note = _in_data(statistic, draws, yields, trade, in_rows)
        data_note = f"{data_note} {gap_note}".strip()
        rows += [_row(value, prob, data_note), _row(population, prob, note), _row(small, prob, "")]
    index = pd.MultiIndex.from_product(
        [[trade.maturity for trade in trades], ["data", "population", "small_sample"]],
        names=["maturity", "source"],
    )
    return pd.DataFrame(rows, ordered(index), [*BAND, "sd", "note"])


def _row(values: np.ndarray, prob: float, note: str) -> list:
    return [*band(values, prob), values.std(), note] if len(values) else [np.nan] * 4 + [note]


def _in_data(
    statistic: Statistic, draws: Draws, yields: pd.DataFrame, trade: Trade, holdings: Holdings
) -> tuple[np.ndarray, str]:
    factors, rates = draws.factors.mean(axis=0), split_rates(draws, 0, trade.legs).fitted
    observed = yields.reindex(columns=trade.legs).to_numpy()
    is_missing = np.isnan(observed)
    filled = np.where(
        is_missing, rates.intercept.mean(axis=0) + factors @ rates.slope.mean(axis=0).T, observed
    )
    is_lacking = is_missing[np.union1d(*holdings)].any(axis=0)
    lacking = sorted({months for months, flag in zip(trade.legs, is_lacking, strict=True) if flag})
    note = f"Uses fitted {describe(lacking)} yields where the data have none." if lacking else ""
    return _on_paths(statistic, trade, filled[None], factors[None], holdings), note


def _small_samples(
    statistic: Statistic, draws: Draws, trades: Sequence[Trade], holdings: Holdings, rng: np.random.Generator
) -> np.ndarray:
    """Simulate one history from each draw.

    It starts in the stationary distribution, or else as the data do.
    """
    n_dates, size = holdings.sold[-1] + 1, len(draws.factor_names)
    first = np.array(np.broadcast_to(draws.factors[:, 0], (len(draws), size)))
    is_stationary = moments.has_long_run(draws.model)
    first[is_stationary] = moments.long_run(take(draws.model, is_stationary)).draw(first[is_stationary], rng)
    rates = [split_rates(draws, 0, trade.legs).fitted for trade in trades]
    results = np.empty((len(trades), len(draws)))
    for rows in np.array_split(np.arange(len(draws)), 1 + len(draws) * n_dates * size // _PATH_VALUES):
        paths = moments.simulate(take(draws.model, rows), first[rows], n_dates, rng)
        for index, (trade, rate) in enumerate(zip(trades, rates, strict=True)):
            yields = rate.intercept[rows, None] + paths @ rate.slope[rows].mT
            results[index, rows] = _on_paths(statistic, trade, np.asarray(yields), paths, holdings)
    return results


def _on_paths(
    statistic: Statistic, trade: Trade, yields: np.ndarray, factors: np.ndarray, holdings: Holdings
) -> np.ndarray:
    bought, sold = holdings
    legs = yields[:, bought, 0], yields[:, sold, 1], yields[:, bought, 2]
    return statistic.in_sample(trade, legs, factors[:, bought])


def _centred(values: np.ndarray) -> np.ndarray:
    return values - values.mean(axis=1, keepdims=True)
