"""Figures of sequential estimation and of backtests."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dtsm_jax.data.maturities import Maturity, describe, label, to_months
from dtsm_jax.plots import style
from dtsm_jax.results.backtest import Backtest
from dtsm_jax.results.sequential import Sequential, recorded_headline
from dtsm_jax.support.errors import InputError

_NAMED = 4


def inclusion_over_time(state: Sequential, *, ax: Axes | None = None) -> Axes:
    """Draw each risk price's inclusion probability as it stood at each date. The leading four are named."""
    table, ax = state.inclusion_probabilities(), style.axes(ax)
    leading, names = table.max().nlargest(_NAMED).index, state.model.factor_names
    ax.plot(table.drop(columns=leading), color="#bbbbbb", linewidth=0.8)
    for element, look in zip(leading, style.styles(), strict=False):
        driver, risk = divmod(element - 1, len(names))
        ax.plot(
            table[element], **look, label=f"{element}: {names[risk]} risk × {['constant', *names][driver]}"
        )
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return style.finish(ax, "Which risk prices are free, in real time", "Probability")


def real_time_premium(state: Sequential, maturity: Maturity | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the term premium as it was estimated at each date, beside the latest estimate of its past."""
    months = recorded_headline(state.model) if maturity is None else to_months(maturity)
    table, ax = state.term_premium(months), style.axes(ax)
    style.banded(ax, table, {"label": "As estimated then", "color": style.ORANGE})
    latest = state.to_fit().term_premium(months)["mean"].loc[table.index]
    ax.plot(latest, color=style.BLACK, linestyle="--", linewidth=1.2, label="With hindsight")
    title = style.with_bands(f"The {label(months)} term premium", state.settings["prob"])
    return style.finish(ax, title, style.PERCENT)


def forecast_gains(test: Backtest, horizon: Maturity | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw how each bond's out-of-sample R² builds up over the origins, by default at the longest horizon."""
    months, ax = _chosen(test, "horizon", horizon), style.axes(ax)
    found = test.forecasts.sel(horizon=months).dropna("origin")
    ours, theirs = (((found["realised"] - found[name]) ** 2).to_pandas() for name in ("mean", "benchmark"))
    for (maturity, gains), look in zip(
        ((theirs - ours).cumsum() / theirs.sum()).items(), style.styles(), strict=False
    ):
        ax.plot(gains, **look, label=f"{label(maturity)} bond")
    style.zero_line(ax)
    return style.finish(ax, f"Gains over the historical mean, {label(months)} ahead", "Cumulative part of R²")


def portfolio_weights(
    test: Backtest,
    horizon: Maturity | None = None,
    maturity: Maturity | None = None,
    risk_aversion: float = 3,
    bounds: Sequence[float] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of wealth in one bond, by default the longest at the longest horizon."""
    held, sold = _chosen(test, "horizon", horizon), _chosen(test, "maturity", maturity)
    table, ax = test.weights(risk_aversion, bounds).loc[held].loc[sold], style.axes(ax)
    for (name, shares), look in zip(table.items(), style.styles(), strict=False):
        ax.plot(shares, **look, label="Model" if name == "model" else "Historical mean")
    style.zero_line(ax)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return style.finish(ax, f"Weight on the {label(sold)} bond, held for {label(held)}", "Share of wealth")


def _chosen(test: Backtest, name: str, wanted: Maturity | None) -> float:
    available = np.asarray(test.forecasts[name]).tolist()
    months = available[-1] if wanted is None else to_months(wanted)
    if months not in available:
        raise InputError(f"The backtest has no {name} of {label(months)}. Choose from {describe(available)}.")
    return months
