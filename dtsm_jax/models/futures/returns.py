"""How predictable a year's change in futures rates is (Bauer 2011, section 6)."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.analysis import moments
from dtsm_jax.analysis.bands import BAND, band, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import split_rates
from dtsm_jax.data.futures import LONGEST_GAP
from dtsm_jax.results.record import Record
from dtsm_jax.support.errors import InputError

_ROLLS = 4
_MONTHS = 12
_AT_ONCE = 250


def futures_predictability(
    record: Record, contracts: Sequence[int], prob: float, n_simulations: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the R² of annual returns. Fitted rates stand in for missing ones."""
    dated = record.dated
    index = rng.integers(len(dated), size=n_simulations)
    draws = dataclasses.replace(dated, factors=dated.factors.mean(axis=1, keepdims=True)).subset(index)
    loadings = split_rates(draws, *record.rates(None)[1:]).fitted
    rates = record.observed().dropna(how="all").fillna(record.fitted())
    sigma_e = record.params["sigma_e"][record.paths.draws][index]
    return predictability(draws, loadings, sigma_e, rates, contracts, rng, prob)


def predictability(
    draws: Draws,
    loadings: Loadings,
    sigma_e: np.ndarray,
    rates: pd.DataFrame,
    contracts: Sequence[int],
    rng: np.random.Generator,
    prob: float,
) -> pd.DataFrame:
    """Return equation 21's R² in the data, and in one simulated history for each draw.

    `rates` are complete on the days that they have. A month counts if its last week has one. Simulations step
    from month end to month end, from the factors' sample mean, and leave out the same months.
    """
    held = [contract for contract in rates.columns if contract - _ROLLS in rates.columns]
    if not held or not set(contracts) <= set(held):
        raise InputError(f"A contract must still be in the strip {_ROLLS} rolls later. Choose from {held}.")
    last_weeks = rates[rates.index + pd.offsets.MonthEnd(0) - rates.index <= LONGEST_GAP]
    monthly = last_weeks.resample("ME").last()
    seen = np.flatnonzero(monthly.notna().all(axis=1))
    firsts = seen[np.isin(seen + _MONTHS, seen)]
    if len(firsts) < _MONTHS:
        raise InputError(
            f"Annual returns need at least {_MONTHS} pairs of month ends that are a year apart, and these "
            f"rates have {len(firsts)}."
        )
    bought, sold = (rates.columns.get_indexer(np.array(held) - shift) for shift in (0, _ROLLS))

    def r_squared(histories: np.ndarray) -> np.ndarray:
        returns = histories[:, firsts + _MONTHS][..., sold] - histories[:, firsts][..., bought]
        returns = np.dstack([returns[..., [held.index(each) for each in contracts]], returns.mean(axis=-1)])
        centred = histories[:, seen] - histories[:, seen].mean(axis=1, keepdims=True)
        components = histories[:, firsts] @ np.linalg.eigh(centred.mT @ centred)[1][..., -3:]
        axes, returns = (
            np.linalg.qr(components - components.mean(axis=1, keepdims=True))[0],
            returns - returns.mean(axis=1, keepdims=True),
        )
        return ((axes.mT @ returns) ** 2).sum(axis=1) / (returns**2).sum(axis=1)

    simulated = []
    for rows in np.array_split(np.arange(len(draws)), 1 + len(draws) // _AT_ONCE):
        some = draws.subset(rows)
        month = moments.ahead(some.model, int(draws.steps(1)))
        states = [np.broadcast_to(some.factors.mean(axis=1), month.intercept.shape)]
        root = np.linalg.cholesky(month.covariance)
        for _ in range(len(monthly) - 1):
            states.append(
                month.mean(states[-1]) + moments.times(root, rng.standard_normal(month.intercept.shape))
            )
        exact = loadings.intercept[rows, None] + np.stack(states, axis=1) @ loadings.slope[rows].mT
        simulated.append(r_squared(exact + sigma_e[rows, None, None] * rng.standard_normal(exact.shape)))

    bands = np.stack(
        [band(r_squared(monthly.to_numpy()[None]), prob), band(np.concatenate(simulated), prob)], axis=1
    )
    index = pd.MultiIndex.from_product(
        [[*contracts, "average"], ["data", "small_sample"]], names=["contract", "source"]
    )
    return pd.DataFrame(bands.reshape(-1, 3), ordered(index), BAND)
