"""What bonds really returned, and what their history alone would have forecast."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from dtsm_jax.analysis.returns import Trade
from dtsm_jax.data.maturities import describe, label
from dtsm_jax.support.errors import InputError


def needed_yields(
    frame: pd.DataFrame, trades: Sequence[Trade], interpolate: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return the yields that the trades need on every date, and a note if any is interpolated."""
    yields = frame.reindex(columns=sorted({months for trade in trades for months in trade.legs}))
    lacking = list(yields.columns[yields.isna().any()])
    if lacking and not interpolate:
        raise InputError(
            f"Realised returns need {describe(lacking)} yields, which the panel lacks from "
            f"{yields.index[yields.isna().any(axis=1)][0]:%Y-%m}. Read the panel with all its maturities and "
            "give the model its own, choose other horizons or maturities, or pass interpolate=True "
            "(--interpolate)."
        )
    for date, row in frame[yields.isna().any(axis=1)].iterrows():
        known = row.dropna()
        yields.loc[date] = scipy.interpolate.PchipInterpolator(known.index, known, extrapolate=False)(
            yields.columns
        )
        for months in yields.columns[yields.loc[date].isna()]:
            raise InputError(
                f"The {label(months)} yield for {date:%Y-%m} cannot be interpolated, because the panel runs "
                f"only from {label(known.index[0])} to {label(known.index[-1])}. Choose other horizons or "
                "maturities."
            )
    return yields, [f"Interpolated the {describe(lacking)} yields in realised returns."] * bool(lacking)


def history_of(trade: Trade, yields: pd.DataFrame, lag: int) -> dict[str, pd.Series]:
    """Return, by date of purchase, the outcomes and the benchmarks that were known on that date."""
    bought, sold, safe = (yields[months] for months in trade.legs)
    realised = pd.Series(trade.excess_return(bought, sold.shift(-lag), safe))
    completed = realised.shift(lag).expanding()
    return {
        "realised": realised,
        "benchmark": completed.mean(),
        "benchmark_sd": completed.std().replace(0, np.nan),
        "safe_yield": safe,
        "realised_yield": sold.shift(-lag),
        "random_walk": sold,
    }
