"""Figures across the strip of futures contracts, or across the model's yields."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dtsm_jax.data.periods import Date
from dtsm_jax.plots import style
from dtsm_jax.results.economics import Economics
from dtsm_jax.support.checks import one_of
from dtsm_jax.support.errors import InputError

_CHANGE_STYLES = {
    "total": {"label": "Total", "color": style.BLACK},
    "revised_expectations": {"label": "Expectations", "color": style.BLUE, "linestyle": "--"},
    "premium_surprise": {"label": "Premium surprise", "color": style.ORANGE, "linestyle": "-."},
    "expected_return": {"label": "Expected return", "color": style.GREEN, "linestyle": ":"},
}


def rate_split(
    fit: Economics, rate: float | str | None = None, prob: float = 0.95, *, ax: Axes | None = None
) -> Axes:
    """Draw one contract's rate over time, with its expected part and its forward premium."""
    table, labels, ax = fit.rate_split(rate, prob), fit.record.own_rate(rate).labels, style.axes(ax)
    for part, look in style.PART_STYLES.items():
        style.banded(ax, table[part], look | {"linewidth": 0.8})
    style.zero_line(ax)
    return style.finish(ax, style.with_bands(f"{labels.name.capitalize()} {labels[0]}", prob), style.PERCENT)


def change_on(fit: Economics, date: Date, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw one date's change in each rate, with its three parts."""
    return _across(
        fit.change_on(date, prob), _CHANGE_STYLES, style.with_bands(f"The change on {date}", prob), ax
    )


def rate_volatility(fit: Economics, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the volatility of each rate and of its parts, with crosses for the observed changes."""
    table, ax = fit.rate_volatility(prob), style.axes(ax)
    ax.plot(100 * table.loc["observed", "mean"], "x", color=style.BLACK, label="Observed")
    return _across(table, style.PART_STYLES, style.with_bands("Volatility of one step", prob), ax)


def news_responses(table: pd.DataFrame, surprise: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the table of `fit.news_responses` for one surprise, by default the first.

    Crosses with bars are the observed responses, with their confidence intervals.
    """
    if not isinstance(table, pd.DataFrame) or table.index.names[0] != "surprise":
        raise InputError("Pass the table that fit.news_responses returns.")
    names = table.index.unique("surprise").tolist()
    name = one_of("surprise", names[0] if surprise is None else surprise, names)
    ax = style.axes(ax)
    if "observed" in table.loc[name].index:
        observed = 100 * table.loc[name].loc["observed"]
        ax.vlines(observed.index, observed["lower"], observed["upper"], color=style.BLACK, linewidth=0.7)
        ax.plot(observed["mean"], "x", color=style.BLACK, label="Observed")
    return _across(table.loc[name], style.PART_STYLES, f"Responses to {style.as_text(name)}", ax)


def _across(table: pd.DataFrame, looks: dict[str, dict], title: str, ax: Axes | None) -> Axes:
    ax = style.axes(ax)
    for part, look in looks.items():
        style.banded(ax, 100 * table.loc[part], look)
    style.zero_line(ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return style.finish(
        ax, title, "Basis points", "Contract" if table.index.names[1] == "contract" else "Maturity in months"
    )
