"""Figures over time."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dtsm_jax.data.maturities import Maturity, label, to_months
from dtsm_jax.datasets.premia import PremiaSource, published_premia
from dtsm_jax.plots import style
from dtsm_jax.results.comparison import Comparison, compare
from dtsm_jax.results.economics import Economics
from dtsm_jax.support.checks import one_of

_FAN = (0.95, 0.8, 0.5)
_PUBLISHED_STYLES = {"ACM": (style.GREEN, "--"), "Kim-Wright": (style.BLACK, "-")}


def decomposition(
    fit: Economics,
    maturity: Maturity = 120,
    prob: float = 0.95,
    *,
    forward_from: Maturity = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a yield, or the forward rate from `forward_from` on, with its two parts."""
    table, ax = fit.forward_rates(forward_from, maturity, prob), style.axes(ax)
    for part, look in style.PART_STYLES.items():
        style.banded(ax, table[part], look)
    style.zero_line(ax)
    near, far = to_months(forward_from, allow_zero=True), label(to_months(maturity))
    name = f"The {label(near)} to {far} forward rate" if near else f"The {far} {fit.model.spec.yield_name}"
    return style.finish(ax, style.with_bands(name, prob), style.PERCENT)


def term_premium(
    fit: Economics,
    maturity: Maturity = 120,
    prob: float = 0.95,
    *,
    published: PremiaSource = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a term premium. `published` adds ACM and Kim-Wright: "us" to download them, or files."""
    months = to_months(maturity)
    others = published_premia(published, months, fit.record.dated.dates)
    for fault in others.faults:
        warnings.warn(fault, stacklevel=2)
    return premium_beside(fit.term_premium(months, prob), others.series, months, prob, ax=ax)


def premium_beside(
    table: pd.DataFrame, others: Mapping[str, pd.Series], months: float, prob: float, *, ax: Axes | None
) -> Axes:
    """Draw a table of the term premium, and other estimates of it by name."""
    ax = style.axes(ax)
    style.banded(ax, table, style.PART_STYLES["term_premium"] | ({"label": "This fit"} if others else {}))
    for name, values in others.items():
        colour, dashes = _PUBLISHED_STYLES[name]
        ax.plot(values, color=colour, linestyle=dashes, linewidth=1, label=name)
    style.zero_line(ax)
    return style.finish(ax, style.with_bands(f"The {label(months)} term premium", prob), style.PERCENT)


def comparison(
    fits: Comparison | Mapping[str, Economics],
    maturity: Maturity = 120,
    prob: float = 0.95,
    *,
    part: str = "term_premium",
    ax: Axes | None = None,
) -> Axes:
    """Draw one part of a yield from several fits: "term_premium", "risk_neutral" or "fitted"."""
    fits, months = fits if isinstance(fits, Comparison) else compare(fits), to_months(maturity)
    method = one_of("part", part, style.PART_STYLES) + "_yields" * (part != "term_premium")
    ax = style.axes(ax)
    for (name, fit), look in zip(fits.fits.items(), style.styles(), strict=False):
        style.banded(
            ax, getattr(fit, method)(months, prob), look | {"label": style.as_text(name)}, alpha=0.13
        )
    rates = " or ".join(dict.fromkeys(fit.model.spec.yield_name for fit in fits.fits.values()))
    title = f"{style.PART_STYLES[part]['label']}: the {label(months)} {rates}"
    return style.finish(ax, style.with_bands(title, prob), style.PERCENT)


def factor_paths(fit: Economics, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the factors, with bands where they are latent."""
    table, ax = fit.factor_paths(prob), style.axes(ax)
    for name, look in zip(fit.model.factor_names, style.styles(), strict=False):
        style.banded(ax, table[name], look | {"label": style.as_text(name)})
    style.zero_line(ax)
    return style.finish(ax, "The factors", style.PERCENT)


def fit_errors(fit: Economics, *, ax: Axes | None = None) -> Axes:
    """Draw observed less fitted yields, by date and maturity."""
    errors, ax = 100 * fit.fit_errors().reindex(fit.record.panel.periods()), style.axes(ax)
    is_strip = errors.columns.name == "contract"
    limit, rows = np.nanquantile(errors.abs(), 0.99), np.arange(errors.shape[1])
    mesh = ax.pcolormesh(
        errors.index, rows, errors.T, cmap="PuOr_r", vmin=-limit, vmax=limit, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Basis points", extend="both")
    ax.set_yticks(
        rows[:: 1 + len(rows) // 12],
        [each if is_strip else label(each) for each in errors.columns[:: 1 + len(rows) // 12]],
    )
    title = f"Fit errors (root mean square {np.sqrt(np.nanmean(errors**2)):.1f} bp)"
    return style.finish(ax, title, "Contract" if is_strip else "Maturity", grid=None)


def forecast(
    fit: Economics, horizon: Maturity = 24, maturity: Maturity = 120, *, seed: int = 0, ax: Axes | None = None
) -> Axes:
    """Draw a fan of predictive bands for one yield, after its recent history."""
    months = to_months(maturity)
    paths = fit.forecast_draws(to_months(horizon), [months], seed=seed)[..., 0]
    ax = fan(style.axes(ax), fit.fitted_yields(months)["mean"], paths, "Mean")
    return style.finish(ax, f"Forecast of the {label(months)} {fit.model.spec.yield_name}", style.PERCENT)


def fan(ax: Axes, past: pd.Series, paths: xr.DataArray, name: str) -> Axes:
    """Draw the end of a series, and the mean and bands of some paths after it."""
    future = paths["date"].to_numpy()
    past = past[past.index >= past.index[-1] - 2 * (future[-1] - past.index[-1])]
    ax.plot(past, color=style.BLACK, linewidth=1.3, label="Fitted")
    dates = np.r_[past.index[-1:].to_numpy(), future]
    values = np.column_stack([np.full(len(paths), past.iloc[-1]), paths])
    ax.plot(dates, values.mean(axis=0), color=style.BLACK, linestyle="--", linewidth=1.3, label=name)
    for prob, colour in zip(_FAN, ("#d4e6f1", "#a3cae2", "#62a5cd"), strict=True):
        ends = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        ax.fill_between(dates, *ends, color=colour, linewidth=0, label=f"{prob:.0%}")
    ax.yaxis.set_major_locator(MaxNLocator(6))
    return ax
