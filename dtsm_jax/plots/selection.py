"""Figures of which risk prices are free."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dtsm_jax.core import risk_prices
from dtsm_jax.plots import style
from dtsm_jax.results.fit import Fit
from dtsm_jax.support.checks import whole_number


def inclusion(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Draw the probability that each risk price is not zero, with risks down and their drivers across."""
    probabilities, names = fit.inclusion_probabilities(), fit.model.factor_names
    risks = names[: fit.model.spec.n_risks]
    always = (len(risks) * (len(names) + 1) - len(probabilities), 0)
    grid = np.column_stack(risk_prices.split(np.pad(probabilities, always, constant_values=1), len(risks)))
    numbers = np.column_stack(risk_prices.split(np.pad(probabilities.index, always), len(risks)))
    ax = style.axes(ax)
    ax.pcolormesh(grid, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=2)
    for (row, column), value in np.ndenumerate(grid):
        colour = "white" if value > 0.6 else style.BLACK
        ax.text(
            column + 0.5, row + 0.5, f"{value:.0%}", ha="center", va="center", color=colour, fontsize="large"
        )
        ax.text(
            column + 0.06,
            row + 0.08,
            str(numbers[row, column] or "always free"),
            va="top",
            color=colour,
            fontsize="x-small",
        )
    ax.set_xticks(
        np.arange(len(names) + 1) + 0.5,
        ["constant", *map(style.as_text, names)],
        fontsize="small" if len(names) > 4 else None,
    )
    ax.set_yticks(np.arange(len(risks)) + 0.5, risks)
    ax.set_ylim(len(risks), 0)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return style.finish(
        ax, "Probability that a risk price is not zero", "Risk", "Driver of its price", grid=None
    )


def model_probabilities(fit: Fit, n_models: int = 10, *, ax: Axes | None = None) -> Axes:
    """Draw the probabilities of the leading models, with two Monte Carlo errors on each side."""
    table, ax = fit.model_probabilities().head(whole_number("n_models", n_models, 1)), style.axes(ax)
    bars = ax.barh(table.index, table["probability"], xerr=2 * table["mcse"], color=style.BLUE)
    ax.bar_label(bars, [f"{value:.1%}" for value in table["probability"]], padding=3)
    ax.set(ylim=(len(table) - 0.5, -0.5), xlim=(0, 1.25 * (table["probability"] + 2 * table["mcse"]).max()))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return style.finish(ax, "The most probable models", "Free elements", "Posterior probability", grid="x")
