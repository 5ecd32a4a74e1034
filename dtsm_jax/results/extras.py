"""The parts of a summary that a lower bound and macro series add."""

import numpy as np

from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import format_date
from dtsm_jax.results.document import Block, Bullets, Paragraph
from dtsm_jax.results.economics import economics_of
from dtsm_jax.results.posterior import Posterior

_HORIZON = 120
_NOTABLE = 0.5


def at_the_bound(fit: Posterior, prob: float) -> list[Block]:
    """Return the latest and the lowest shadow rate in words, and the latest time to lift-off."""
    table, frequency = fit.shadow_rate(prob), fit.model.panel.frequency
    last, lowest = table.iloc[-1], table.loc[table["mean"].idxmin()]
    words = (
        f"In {format_date(last.name, frequency)} the shadow rate was {last['mean']:z.2f}%. It was lowest in "
        f"{format_date(lowest.name, frequency)}, at {lowest['mean']:z.2f}%, with a {100 * prob:g}% band from "
        f"{lowest['lower']:z.2f} to {lowest['upper']:z.2f}. The shadow rate depends on the bound far more "
        "than that band suggests, since the band takes the bound as known. prior_sensitivity varies it."
    )
    wait = economics_of(fit.record.on_last_date()).liftoff(prob=prob, horizon=_HORIZON).iloc[0]
    if not wait["upper"]:
        return [Paragraph(f"{words} On the last date the short rate was clear of the bound.")]
    median, lower, upper = (
        f"{wait[name]:.0f}" if np.isfinite(wait[name]) else f"over {_HORIZON}"
        for name in ("median", "lower", "upper")
    )
    later = (
        f"From the last date, the median time until the short rate is 0.25 above the bound is {median} months"
    )
    return [Paragraph(f"{words} {later}, with a band from {lower} to {upper}.")]


def macro_effects(fit: Posterior, maturity: float) -> list[Block]:
    """Return, for each unspanned series, which risks' prices it moves and how much of it the yields span."""
    prices, spans, risks = (
        fit.risk_prices(),
        fit.macro_spanning()["mean"],
        fit.model.factor_names[: fit.model.spec.n_risks],
    )
    step = fit.model.spec.months_per_period
    responses = fit.impulse_responses([step], maturities=maturity, shock="sd", part="term_premium")
    impacts, lines = 100 * responses.xs((label(maturity), 0), level=(1, 2))["mean"], []
    for place, name in enumerate(spans.index, start=1 + len(risks)):
        own = prices.iloc[place * len(risks) : (place + 1) * len(risks)].set_axis(risks)
        effects = [
            f"{'raises' if row['mean'] > 0 else 'lowers'} the price of {risk} risk"
            + f" (probability {row['probability']:.0%})" * fit.model.is_selecting
            for risk, row in own.iterrows()
            if row["probability"] >= _NOTABLE and (fit.model.is_selecting or row["lower"] * row["upper"] > 0)
        ]
        words = (
            f"A rise in {name} {' and '.join(effects)}"
            if effects
            else f"No price of risk clearly moves with {name}"
        )
        lines.append(
            f"{words}. A shock of one standard deviation moves the {label(maturity)} premium at once by "
            f"{impacts[name]:+z.0f} basis points. The yields span {spans[name]:.0%} of the series."
        )
    return [Bullets(lines)]
