"""The look that all figures share. It changes none of Matplotlib's settings."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

BLACK, BLUE, ORANGE, GREEN, PINK, SKY, YELLOW = (
    "#222222",
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#E69F00",
)
"""Okabe and Ito's colours, which colour-blind readers can tell apart."""

PERCENT = "Percent per year"
PART_STYLES: dict[str, dict[str, object]] = {
    "fitted": {"label": "Fitted", "color": BLACK},
    "risk_neutral": {"label": "Expectations", "color": BLUE},
    "term_premium": {"label": "Term premium", "color": ORANGE},
}


def axes(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7.5, 4), layout="constrained")[1]
    return ax


def styles() -> Iterator[dict[str, Any]]:
    """Yield line styles that differ in colour and in dashes."""
    colours, dashes = [BLUE, ORANGE, GREEN, PINK, BLACK, YELLOW, SKY], ["-", "--", "-.", ":"]
    return ({"color": c, "linestyle": d} for c, d in zip(itertools.cycle(colours), itertools.cycle(dashes)))


def as_text(label: object) -> str:
    """Return a user's label in a form that Matplotlib neither typesets as mathematics nor hides."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def banded(
    ax: Axes,
    table: pd.DataFrame,
    style: Mapping[str, Any],
    x: pd.Index | np.ndarray | None = None,
    alpha: float = 0.2,
) -> None:
    """Draw a table's mean as a line, and its band as a shade of the same colour."""
    x = table.index if x is None else x
    ax.plot(x, table["mean"], **{"linewidth": 1.3, "marker": "o" if len(table) == 1 else "", **style})
    ax.fill_between(x, table["lower"], table["upper"], color=style["color"], alpha=alpha, linewidth=0)


def with_bands(title: str, prob: float) -> str:
    """Return a title that names the bands' probability."""
    return f"{title}, with {100 * prob:g}% bands"


def finish(
    ax: Axes, title: str, ylabel: str = "", xlabel: str = "", grid: Literal["both", "x", "y"] | None = "y"
) -> Axes:
    """Label the axes, and put any legend in a row above them, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    rows = 0
    if len(labels) > 1:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        columns = int(
            min(max(inches // (0.5 + 0.07 * np.mean([len(each) for each in labels])), 1), len(labels))
        )
        rows = -(-len(labels) // columns)
        ax.legend(
            handles,
            labels,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            borderaxespad=0,
            borderpad=0.2,
            columnspacing=1.2,
            handlelength=1.8,
        )
    ax.set_title(title, loc="left", pad=6 + 16 * rows, fontsize="medium", fontweight="bold")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    if grid:
        ax.grid(axis=grid, color="#e5e5e5")
    if isinstance(ax.xaxis.get_major_locator(), matplotlib.dates.DateLocator):
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set(major_locator=locator, major_formatter=matplotlib.dates.ConciseDateFormatter(locator))
        ax.margins(x=0.01)
    return ax


def zero_line(ax: Axes) -> None:
    """Mark zero."""
    ax.axhline(0, color="#888888", linewidth=0.7, zorder=1)
