"""Figures of what the model expects, beside what forecasters do."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dtsm_jax.data.maturities import Maturity, label, to_months
from dtsm_jax.plots import style
from dtsm_jax.results import outlook
from dtsm_jax.results.economics import Economics

_MOST_GROUPS = 6
_LONGEST_SHORT_RATE = 3
"""A survey of a longer yield, in months, holds a term premium, and says little about the short rate."""
_MARKERS = "os^Dv<"


def has_surveys(fit: Economics) -> bool:
    """Return whether a model was given surveys."""
    return "survey_errors" in fit.model.spec.analyses()


def surveys(fit: Economics, prob: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw the surveys as points and the model's values as lines, in a colour for each maturity and horizons.

    Of more than six such groups, it draws the six with the most rows.
    """
    groups, ax = list(fit.survey_errors(prob).groupby(["maturity", "first", "last"])), style.axes(ax)
    shown = sorted(groups, key=lambda group: -len(group[1]))[:_MOST_GROUPS]
    for ((maturity, first, last), rows), look, marker in zip(shown, style.styles(), _MARKERS, strict=False):
        months = f"months {first} to {last}" if first < last else f"month {first}"
        colour, modelled = {"color": look["color"]}, rows.set_index("date").rename(columns={"model": "mean"})
        style.banded(ax, modelled, colour | {"linewidth": 1, "marker": "_" * (len(rows) == 1)})
        name = f"{label(maturity)}, {months}"
        ax.plot(rows["date"], rows["value"], marker, markersize=4, markeredgewidth=0, label=name, **colour)
    which = f", {len(shown)} groups of {len(groups)}" * (len(shown) < len(groups))
    which += f":\n{name}" if len(groups) == 1 else ""
    return style.finish(ax, f"Surveys (points) and the model (lines){which}", style.PERCENT)


def expected_short_rate(
    fit: Economics, horizon: Maturity = 120, prob: float = 0.95, *, ax: Axes | None = None
) -> Axes:
    """Draw the expected path of the short rate, after its recent history.

    The band is that of the expectation, without future shocks. The latest surveys of rates of up to three
    months are bars over their horizons.
    """
    path, ax = outlook.expected_short_rate(fit.record, to_months(horizon), prob), style.axes(ax)
    past = fit.fitted_yields(fit.record.draws.months_per_period)["mean"]
    today, end = path["date"].iloc[[0, -1]]
    ax.plot(past[past.index >= today - (end - today) / 3], color=style.BLACK, linewidth=1.3, label="Fitted")
    style.banded(ax, path, {"color": style.BLUE, "label": "Expected"}, x=path["date"])
    rows = _latest_rows(fit.survey_errors(), today) if has_surveys(fit) else []
    for (date, some), colour in zip(rows, (style.ORANGE, style.GREEN, style.PINK), strict=False):
        starts, ends = (
            [date + pd.DateOffset(months=months) for months in some[name]] for name in ("first", "last")
        )
        dates = np.column_stack([starts, ends, ends]).ravel()
        values = np.outer(some["value"], [1, 1, np.nan]).ravel()
        ax.plot(dates, values, "|-", color=colour, linewidth=2.2, label=f"Survey {date:%Y-%m}")
    style.finish(ax, style.with_bands("The expected short rate", prob), style.PERCENT)
    ax.set_xlim(right=end)
    return ax


def _latest_rows(rows: pd.DataFrame, today: pd.Timestamp) -> list[tuple[pd.Timestamp, pd.DataFrame]]:
    """Return the last survey of the past year, and the rows of earlier ones that look further ahead."""
    is_recent = rows["date"] >= today - pd.DateOffset(years=1)
    by_date, reach = [], -1
    for date, some in reversed(
        list(rows[is_recent & (rows["maturity"] <= _LONGEST_SHORT_RATE)].groupby("date"))
    ):
        if len(further := some[some["last"] > reach]):
            by_date.append((date, further))
            reach = further["last"].max()
    return by_date
