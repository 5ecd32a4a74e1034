"""A scenario beside the unconditional forecast, as a figure and as a page."""

import functools

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from dtsm_jax.analysis.forecasts import future_dates
from dtsm_jax.analysis.rates import PARTS
from dtsm_jax.data.maturities import Maturity, label, to_months
from dtsm_jax.data.panel import format_date
from dtsm_jax.plots import style
from dtsm_jax.plots.report import figures, page
from dtsm_jax.plots.series import fan
from dtsm_jax.results import summary
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Table
from dtsm_jax.results.economics import Economics
from dtsm_jax.results.scenarios import Scenario
from dtsm_jax.support.checks import one_of

_MOST_HORIZONS = 3
_NAMES = {"fitted": "yield", "risk_neutral": "risk-neutral yield", "term_premium": "term premium"}


def scenario(
    fit: Economics,
    conditions: object,
    series: Maturity = 120,
    horizon: Maturity = 24,
    *,
    part: str = "fitted",
    tolerance: float = 0,
    seed: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan for one maturity or macro series under conditions, beside the usual forecast."""
    is_macro = series in fit.model.spec.macro_means.index
    name, part = (series, "macro") if is_macro else (to_months(series), one_of("part", part, PARTS))
    given, free = (
        fit.scenario_draws(
            each, to_months(horizon), None if is_macro else [name], seed=seed, tolerance=tolerance
        )
        for each in (conditions, None)
    )
    return _beside(fit, given, free, part, name, ax=ax)


def _beside(
    fit: Economics, given: xr.Dataset, free: xr.Dataset, part: str, name: Maturity, *, ax: Axes | None
) -> Axes:
    if part == "macro":
        past, title = fit.factor_paths()[name]["mean"] + fit.model.spec.macro_means[name], style.as_text(name)
        past.index -= pd.DateOffset(months=fit.model.spec.macro_lag)
    else:
        past, title = fit.decomposition(name)[part]["mean"], f"The {label(float(name))} {_NAMES[part]}"
    paths, others = (each[part].sel({each[part].dims[-1]: name}) for each in (given, free))
    ax = fan(style.axes(ax), past, paths, "Scenario")
    for artist in (ax.get_lines()[0], *ax.collections):
        artist.set_label("_")
    lines = np.r_[others.mean("draw").to_numpy()[None], np.quantile(others, [0.025, 0.975], axis=0)]
    for line, dashes, words in zip(lines, ("--", ":", ":"), ("No conditions", None, None), strict=True):
        dates = np.r_[past.index[-1:].to_numpy(), others["date"].to_numpy()]
        ax.plot(
            dates,
            np.r_[past.iloc[-1], line],
            color=style.ORANGE,
            linestyle=dashes,
            linewidth=1.2,
            label=words,
        )
    return style.finish(ax, f"{title}, with bands up to 95%", "" if part == "macro" else style.PERCENT)


def scenario_blocks(fit: Economics, given: Scenario, free: Scenario, prob: float) -> list[Block]:
    """Return the conditions as they were read, how plausible they are, and the rates at a few horizons."""
    today, chance = fit.record.dated.dates[-1], given.facts["plausibility"]

    def when(months: float) -> str:
        return format_date(future_dates(today, [months])[0], fit.model.panel.frequency)

    share = f"{chance:.0%}" if chance >= 0.01 else "under 1%"
    blocks: list[Block] = [
        Paragraph(f"From {when(0)}, with {fit.model.describe()}. The conditions are:"),
        Bullets([f"{each.describe()} ({when(each.horizon)})" for each in given.conditions] or ["none"]),
        Paragraph(
            f"Of the model's own forecasts, {share} are at least as unusual. About "
            f"{given.facts['effective_draws']:,.0f} draws carry the weight. This is a conditional forecast, "
            "and not the effect of a policy.",
            is_warning=chance < 0.01,
        ),
    ]
    shown = [*sorted({each.horizon for each in given.conditions})[:_MOST_HORIZONS], given.horizons[-1]]
    titles = {"fitted": "Yields", "term_premium": "Term premia", "macro": "Macro series"}
    for part in list(titles)[: 2 if fit.model.spec.macro_means.empty else 3]:
        table = given.table(part, prob).assign(unconditional=free.table(part, prob)["mean"])
        table = table[table.index.get_level_values("horizon").isin(shown)]
        names = [
            f"{name if part == 'macro' else label(name)}, {when(months)}" for months, name in table.index
        ]
        formats = dict.fromkeys(["mean", "lower", "upper", "unconditional"], "z.2f")
        blocks += [
            Heading(titles[part], level=2),
            Table(table.set_axis(pd.Index(names, name="series")), formats),
        ]
    return blocks


def scenario_page(fit: Economics, given: Scenario, free: Scenario, prob: float) -> str:
    """Return a page with those blocks and the fans."""
    both = given.draws(), free.draws()
    own, headline = both[0]["maturity"].to_numpy(), summary.headline_maturity(fit.model)
    long = own[np.abs(own - headline).argmin()]
    shown = [("fitted", own[0]), ("fitted", long), ("term_premium", long)]
    shown += [("macro", name) for name in fit.model.spec.macro_means.index]
    fans = figures(*(functools.partial(_beside, fit, *both, *each) for each in dict.fromkeys(shown)))
    blocks = scenario_blocks(fit, given, free, prob)
    return page("A scenario", [*blocks[:3], fans, *blocks[3:]])
