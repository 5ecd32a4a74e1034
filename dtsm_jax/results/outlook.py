"""What a reader asks after the latest premium: what moved the yield, and where the short rate is going."""

import numpy as np
import pandas as pd

from dtsm_jax.analysis import decomposition, forecasts
from dtsm_jax.analysis.bands import band_table
from dtsm_jax.analysis.rates import rates_of
from dtsm_jax.data.maturities import Maturity, label
from dtsm_jax.data.panel import format_date
from dtsm_jax.results.document import Block, Paragraph, Table
from dtsm_jax.results.record import Record

_SPANS = {1: "Month", 3: "Quarter", 12: "Year"}
_QUOTED_HORIZONS = (12, 24, 60, 120)
_LONGEST_HOLIDAY = pd.Timedelta(days=7)


def recent_changes(record: Record, maturity: float, prob: float) -> list[Block]:
    """Return the split of a yield's change over the last month, or quarter, and over the last year."""
    draws, frequency, rows = record.dated, record.panel.frequency, {}
    for months in (3 if frequency == "quarterly" else 1, 12):
        if (before := _earlier(draws.dates, months, frequency)) is not None:
            start, end = (f"{date:%Y-%m-%d}" for date in (before, draws.dates[-1]))
            change = 100 * decomposition.change(draws, start, end, 0, maturity, prob).xs(
                "change", level="period"
            )
            band = "{lower:+z.0f} to {upper:+z.0f}".format_map(change.loc["term_premium"])
            rows[format_date(before, frequency)] = [_SPANS[months], *change["mean"], band]
    if not rows:
        return []
    table = pd.DataFrame(rows, ["span", "yield", "expected", "premium", "band"]).T.rename_axis("since")
    spans = " and ".join(table["span"]).lower()
    key = (
        f"The change in the fitted {label(maturity)} yield over the last {spans}, in basis points: the part "
        f"from expected short rates, and the part from the premium with its {100 * prob:g}% band."
    )
    return [
        Paragraph(key),
        Table(table, dict.fromkeys(["yield", "expected", "premium"], "+z.0f") | {"band": ">s"}),
    ]


def _earlier(dates: pd.DatetimeIndex, months: int, frequency: str) -> pd.Timestamp | None:
    """Return the sample's date so many months before its last, if it has one."""
    wanted = dates[-1] - pd.DateOffset(months=months)
    if frequency == "daily":
        near = dates[(dates <= wanted) & (dates > wanted - _LONGEST_HOLIDAY)]
    else:
        near = dates[dates.to_period("M") == wanted.to_period("M")]
    return near[-1] if len(near) else None


def expected_short_rate(record: Record, horizon: Maturity, prob: float) -> pd.DataFrame:
    """Return the expected short rate by horizon from zero, with its date. The band holds no future shocks."""
    draws, horizons = record.dated.on_last_date(), [0, *record.horizons(horizon)]
    rate, steps = rates_of(draws, 0, [draws.months_per_period]), draws.steps(horizons)
    expected = forecasts.expectations(draws, steps)
    values = np.hstack(
        [rate.at("fitted", draws.moved(mean[:, None]), spread)[:, 0] for mean, spread in expected]
    )
    table = band_table(values, pd.Index(horizons, name="horizon"), prob)
    return table.assign(date=forecasts.future_dates(draws.dates[-1], horizons))


def short_rate_outlook(record: Record, prob: float) -> Block:
    """Return the expected path of the short rate in words."""
    path = expected_short_rate(record, _QUOTED_HORIZONS[-1], prob)
    *nearer, last = (
        f"{path.loc[months, 'mean']:z.2f}% in {months // 12} year{'s' * (months > 12)}"
        for months in _QUOTED_HORIZONS
    )
    end, shortest = path.iloc[-1], record.model.maturities[0]
    guess = f" The shortest yield is {label(shortest)}, so the short rate is extrapolated." * (shortest > 6)
    return Paragraph(
        f"The model's short rate was {path.loc[0, 'mean']:z.2f}%. It was expected to be {', '.join(nearer)} "
        f"and {last}, the last with a {100 * prob:g}% band from {end['lower']:z.2f} to {end['upper']:z.2f}. "
        f"That band is for the expectation. The rate itself is less certain.{guess}"
    )
