"""Figures of a model with a lower bound."""

import numpy as np
from matplotlib.axes import Axes

from dtsm_jax.data.maturities import Maturity, label, to_months
from dtsm_jax.plots import style
from dtsm_jax.results.economics import Economics


def shadow_rate(fit: Economics, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the shadow rate, with the bound and the shortest observed yield."""
    table, ax = fit.shadow_rate(prob), style.axes(ax)
    shortest = fit.record.observed().iloc[:, 0]
    style.banded(ax, table, {"color": style.BLUE, "label": "Shadow rate"})
    ax.plot(shortest, color=style.BLACK, linewidth=0.9, label=f"{label(shortest.name)} yield")
    bounds = np.asarray(fit.record.dated.bounds)
    ax.step(table.index, bounds, where="post", color=style.ORANGE, linestyle="--", linewidth=1, label="Bound")
    return style.finish(ax, style.with_bands("The shadow rate", prob), style.PERCENT)


def liftoff(
    fit: Economics,
    threshold: float = 0.25,
    prob: float = 0.95,
    *,
    horizon: Maturity = 120,
    ax: Axes | None = None,
) -> Axes:
    """Draw the median months until lift-off. What lies beyond the horizon runs off the top."""
    months, ax = to_months(horizon), style.axes(ax)
    table = (
        fit.liftoff(threshold, prob, horizon=months).drop(columns="mean").rename(columns={"median": "mean"})
    )
    style.banded(ax, table.clip(upper=2 * months), {"color": style.BLUE})
    ax.set_ylim(0, min(months, 1.05 * table["upper"].max() + 1))
    return style.finish(
        ax, style.with_bands("Median time to lift-off", prob), f"Months until {threshold:g} above the bound"
    )
