"""Persistence, impulse responses and volatilities (Bauer 2015, section 5.1)."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.analysis import forecasts, moments
from dtsm_jax.analysis.bands import BAND, band, band_table, ordered
from dtsm_jax.analysis.bounded import BoundedRates
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import PARTS, rates_of
from dtsm_jax.data.maturities import label

_RATES_AT_ONCE = 12


def persistence(draws: Draws, n_risks: int, prob: float) -> pd.DataFrame:
    """Return the largest eigenvalue's modulus under each measure. Under Q only priced factors count."""
    transitions = draws.model.p.transition, draws.model.q.transition[:, :n_risks, :n_risks]
    roots = [moments.largest_root(each) for each in transitions]
    return band_table(np.stack(roots, axis=1), pd.Index(["P", "Q"], name="measure"), prob)


def responses(
    today: Draws, steps: np.ndarray, maturities: Sequence[float], part: str, measure: str, shock: str
) -> Iterator[np.ndarray]:
    """Yield how far each shock moves the expected factors and yields, by draw, response and shock."""
    model = today.model if measure == "P" else today.model._replace(p=today.model.q)
    transition, rates = np.asarray(model.p.transition), rates_of(today, 0, maturities) if maturities else None
    response = np.asarray(model.sigma) if shock == "sd" else 0 * transition + np.eye(transition.shape[-1])
    paths = forecasts.expectations(dataclasses.replace(today, model=model), steps)
    for gap in np.diff(steps, prepend=0):
        response = np.linalg.matrix_power(transition, gap) @ response
        if isinstance(rates, BoundedRates):
            mean, covariance = next(paths)
            moved = mean[:, None] + np.pad(response.mT, [(0, 0), (1, 0), (0, 0)])
            values = rates.at(part, today.moved(moved), covariance)
            yield np.concatenate([response, (values[:, 1:] - values[:, :1]).mT], axis=1)
        else:
            yield (
                np.concatenate([response, rates.tangent(part, today).slope @ response], 1)
                if rates
                else response
            )


def impulse_responses(
    today: Draws,
    horizons: Sequence[float],
    maturities: Sequence[float],
    part: str,
    measure: str,
    shock: str,
    prob: float,
) -> pd.DataFrame:
    """Return the band of each response."""
    bands = [
        band(each, prob) for each in responses(today, today.steps(horizons), maturities, part, measure, shock)
    ]
    return _by_shock(today, bands, horizons, maturities)


def variance_shares(
    today: Draws, horizons: Sequence[float], maturities: Sequence[float], part: str, prob: float
) -> pd.DataFrame:
    """Return each orthogonal shock's share of the summed squared responses (Lanne and Nyberg 2016).

    In a Gaussian model that is its share of the forecast error's variance.
    """
    steps, bands, squares = today.steps(horizons), [], np.zeros(())
    for step, each in enumerate(responses(today, np.arange(steps[-1]), maturities, part, "P", "sd"), start=1):
        squares = squares + each**2
        if step in steps:
            with np.errstate(invalid="ignore"):  # A premium that never moves has no shares.
                bands += [band(squares / squares.sum(axis=-1, keepdims=True), prob)] * int(
                    np.sum(steps == step)
                )
    return _by_shock(today, bands, horizons, maturities)


def _by_shock(
    draws: Draws, bands: list[np.ndarray], horizons: Sequence[float], maturities: Sequence[float]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [draws.factor_names, [*draws.factor_names, *map(label, maturities)], horizons],
        names=["shock", "response", "horizon"],
    )
    table = pd.DataFrame(np.stack(bands).transpose(2, 1, 0, 3).reshape(-1, 3), ordered(index), BAND)
    table.attrs["ordering"] = list(draws.factor_names)
    return table


def volatilities(today: Draws, starts: Sequence[float], ends: Sequence[float]) -> np.ndarray:
    """Return the standard deviation of a forward rate's one-period innovation, by draw, part and rate."""
    return rates_of(today, starts, ends).volatilities(PARTS, today)


def volatility_curve(draws: Draws, starts: np.ndarray, ends: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the volatility of each part by the rate's end."""
    pieces = (slice(first, first + _RATES_AT_ONCE) for first in range(0, len(ends), _RATES_AT_ONCE))
    bands = [
        band(volatilities(draws, starts[piece].tolist(), ends[piece].tolist()), prob) for piece in pieces
    ]
    index = pd.MultiIndex.from_product([PARTS, ends], names=["part", "maturity"])
    return pd.DataFrame(np.concatenate(bands, axis=1).reshape(-1, 3), ordered(index), BAND)
