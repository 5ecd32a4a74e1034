"""Figures over maturities, horizons or fits."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dtsm_jax.data.maturities import Maturity, label, to_months
from dtsm_jax.plots import style
from dtsm_jax.results.economics import Economics
from dtsm_jax.support.checks import one_of
from dtsm_jax.support.errors import InputError

_POINTS = 24


def volatility(
    fit: Economics,
    maturity: Maturity = 120,
    prob: float = 0.95,
    *,
    rate: str = "forward",
    ax: Axes | None = None,
) -> Axes:
    """Draw the volatilities of one-period "forward" rates, or of each "yield", up to a maturity."""
    table, ax = fit.volatility_curve(_grid(fit, maturity), prob, rate=rate), style.axes(ax)
    for (part, look), dashes in zip(style.PART_STYLES.items(), ("-", "--", "-."), strict=True):
        style.banded(ax, table.loc[part], look | {"linestyle": dashes}, table.loc[part].index / 12)
    ax.set_ylim(bottom=0)
    name = "forward rate" if rate == "forward" else fit.model.spec.yield_name
    title = style.with_bands(f"Volatility of {name}s", prob)
    return style.finish(ax, title, f"Percentage points, {fit.model.panel.frequency}", "Maturity in years")


def loadings(
    fit: Economics, maturity: Maturity | None = None, prob: float = 0.95, *, ax: Axes | None = None
) -> Axes:
    """Draw how yields move with each factor, up to a maturity.

    By default that is the model's longest, and a model of futures shows its contracts.
    """
    is_strip = maturity is None and fit.record.rates(None).labels.name == "contract"
    table = fit.loadings(None if is_strip else _grid(fit, maturity or fit.model.maturities[-1]), prob)
    ax = style.axes(ax)
    places, xlabel = _along(table.loc["intercept"].index, ax)
    for name, look in zip(fit.model.factor_names[: fit.model.spec.n_risks], style.styles(), strict=False):
        style.banded(ax, table.loc[name], look | {"label": style.as_text(name)}, places)
    style.zero_line(ax)
    rate = "rate" if is_strip else fit.model.spec.yield_name
    return style.finish(ax, "Factor loadings", f"{rate.capitalize()}'s move for a unit move", xlabel)


def impulse_responses(
    fit: Economics,
    shock: str = "level",
    horizon: Maturity = 120,
    prob: float = 0.95,
    *,
    measure: str = "P",
    ax: Axes | None = None,
) -> Axes:
    """Draw each factor's expected path after one of them moves by one."""
    shock = one_of("shock", shock, fit.model.factor_names)
    table, ax = fit.impulse_responses(_grid(fit, horizon), prob, measure=measure).loc[shock], style.axes(ax)
    for name, look in zip(fit.model.factor_names, style.styles(), strict=False):
        style.banded(ax, table.loc[name], look | {"label": style.as_text(name)}, table.loc[name].index / 12)
    style.zero_line(ax)
    title = style.with_bands(f"Responses to {style.as_text(shock)} under {measure}", prob)
    return style.finish(ax, title, "Percentage points", "Years after the shock")


def curve_bands(table: pd.DataFrame, title: str = "", *, ax: Axes | None = None) -> Axes:
    """Draw bands over maturities or contracts, for each group in `prior_predictive` or `forecast`."""
    if not isinstance(table, pd.DataFrame) or table.index.names[1:] not in (["maturity"], ["contract"]):
        raise InputError("Pass a table by group and maturity, such as fit.forecast([1, 6]).")
    ax = style.axes(ax)
    for (name, group), look in zip(table.groupby(level=0, sort=False), style.styles(), strict=False):
        words = (
            f"{label(name)} ahead"
            if table.index.names[0] == "horizon"
            else str(name).replace("_", " ").capitalize()
        )
        places, xlabel = _along(group.index.get_level_values(1), ax)
        style.banded(ax, group, look | {"label": style.as_text(words)}, places)
    return style.finish(ax, style.as_text(title), style.PERCENT, xlabel)


def intervals(table: pd.DataFrame, title: str = "", xlabel: str = "", *, ax: Axes | None = None) -> Axes:
    """Draw any table with `mean`, `lower` and `upper` as points with bars, such as a `Comparison` gives."""
    if not isinstance(table, pd.DataFrame) or not {"mean", "lower", "upper"} <= set(table.columns):
        raise InputError("Pass a table with the columns mean, lower and upper, such as fit.persistence().")
    ax, is_grouped = style.axes(ax), table.index.nlevels > 1
    groups = list(table.groupby(level=0, sort=False)) if is_grouped else [("", table)]
    rows = list(dict.fromkeys(table.index.droplevel(0) if is_grouped else table.index))
    for place, ((name, group), look) in enumerate(zip(groups, style.styles(), strict=False)):
        offset = (place - (len(groups) - 1) / 2) * 0.6 / len(groups)
        y = (
            np.array([rows.index(row) for row in (group.index.droplevel(0) if is_grouped else group.index)])
            + offset
        )
        ax.hlines(y, group["lower"], group["upper"], color=look["color"])
        ax.plot(group["mean"], y, "osD^v<>"[place % 7], color=look["color"], label=style.as_text(name))
    names = (", ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in rows)
    ax.set_yticks(range(len(rows)), [style.as_text(name.replace("_", " ")) for name in names])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return style.finish(ax, style.as_text(title), xlabel=style.as_text(xlabel), grid="x")


def _along(labels: pd.Index, ax: Axes) -> tuple[pd.Index, str]:
    """Return where some rates go on the horizontal axis, and its name. Contracts get whole-number ticks."""
    if labels.name != "contract":
        return labels / 12, "Maturity in years"
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labels, "Contract"


def _grid(fit: Economics, longest: Maturity) -> Iterable[float]:
    """Return enough maturities for a smooth line, closer together at the short end."""
    every = fit.record.horizons(to_months(longest))
    return [
        every[index]
        for index in np.unique((np.linspace(0, 1, _POINTS) ** 2 * (len(every) - 1)).round().astype(int))
    ]
