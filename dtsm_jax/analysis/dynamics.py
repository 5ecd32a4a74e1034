"""Persistence, impulse responses and volatilities (Bauer 2015, section 5.1)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtsm_jax.analysis import moments
from dtsm_jax.analysis.bands import BAND, band, band_table, ordered
from dtsm_jax.analysis.decomposition import PARTS, split_rates
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.data.maturities import label

_RATES_AT_ONCE = 12


def persistence(draws: Draws, prob: float) -> pd.DataFrame:
    """Return the largest eigenvalue's modulus under each measure."""
    roots = [moments.largest_root(dynamics.transition) for dynamics in (draws.model.p, draws.model.q)]
    return band_table(np.stack(roots, axis=1), pd.Index(["P", "Q"], name="measure"), prob)


def impulse_responses(
    draws: Draws,
    horizons: Sequence[float],
    maturities: Sequence[float],
    measure: str,
    shock: str,
    prob: float,
) -> pd.DataFrame:
    """Return the expected path of each factor and yield after each shock, less the path without it."""
    transition = np.asarray((draws.model.p if measure == "P" else draws.model.q).transition)
    response = (
        np.asarray(draws.model.sigma) if shock == "sd" else 0 * transition + np.eye(transition.shape[-1])
    )
    slopes = split_rates(draws, 0, maturities).fitted.slope if maturities else transition[:, :0]
    bands = []
    for step in np.diff(draws.steps(horizons), prepend=0):
        response = np.linalg.matrix_power(transition, step) @ response
        bands.append(band(np.concatenate([response, slopes @ response], axis=1), prob))
    index = pd.MultiIndex.from_product(
        [draws.factor_names, [*draws.factor_names, *map(label, maturities)], horizons],
        names=["shock", "response", "horizon"],
    )
    return pd.DataFrame(np.stack(bands).transpose(2, 1, 0, 3).reshape(-1, 3), ordered(index), BAND)


def volatilities(draws: Draws, starts: Sequence[float], ends: Sequence[float]) -> np.ndarray:
    """Return the standard deviation of a forward rate's one-period innovation, by draw, part and rate."""
    split = split_rates(draws, starts, ends)
    return np.stack([np.linalg.norm(part.slope @ draws.model.sigma, axis=-1) for part in split], axis=1)


def volatility_curve(draws: Draws, starts: np.ndarray, ends: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the volatility of each part by the rate's end."""
    pieces = (slice(first, first + _RATES_AT_ONCE) for first in range(0, len(ends), _RATES_AT_ONCE))
    bands = [
        band(volatilities(draws, starts[piece].tolist(), ends[piece].tolist()), prob) for piece in pieces
    ]
    index = pd.MultiIndex.from_product([PARTS, ends], names=["part", "maturity"])
    return pd.DataFrame(np.concatenate(bands, axis=1).reshape(-1, 3), ordered(index), BAND)
