"""One HTML page about a fit. It holds its own figures, needs no network and runs no script."""

import base64
import html
import io
from collections.abc import Callable, Iterable, Sequence
from importlib import resources
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import format_date
from dtsm_jax.datasets.premia import Published
from dtsm_jax.plots import bounded, curves, daily, expectations, selection, series
from dtsm_jax.results import extras, outlook, summary
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Table
from dtsm_jax.results.economics import Economics, economics_of
from dtsm_jax.results.fit import Fit
from dtsm_jax.support.version import __version__

Drawing = Callable[..., Axes]
"""Draws on the axes `ax`."""

_HALF, _WIDE = (4.8, 3.3), (9.4, 3.7)
_DRAWS_IN_FIGURES = 4000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Markup(NamedTuple):
    """HTML whose text is already escaped."""

    markup: str

    def text(self) -> str:
        return ""

    def html(self) -> str:
        return self.markup


def page(title: str, blocks: Iterable[Block]) -> str:
    """Return a whole page."""
    css = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    body = "\n".join(block.html() for block in (Heading(title, level=1), *blocks))
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{html.escape(title)}</title>\n<style>\n{css}</style>\n</head>\n"
        f"<body><main>\n{body}\n</main></body>\n</html>\n"
    )


def figures(*drawings: Drawing) -> Block:
    """Return figures side by side where there is room.

    A single one is wide, and is redrawn to fit a phone.
    """
    pictures = []
    for draw in drawings:
        figure = Figure(_HALF, layout="constrained")
        title = html.escape(draw(ax=figure.subplots()).get_title("left"))
        image = f'<img alt="{title}" src="{_address(figure)}">'
        if len(drawings) == 1:
            figure.set_size_inches(_WIDE)
            image = (
                f'<picture><source media="(min-width: 700px)" srcset="{_address(figure)}">{image}</picture>'
            )
        pictures.append(image)
    return Markup(f'<div class="figures">{"".join(pictures)}</div>')


def folded(title: str, blocks: Sequence[Block]) -> Block:
    """Return blocks that open on a click."""
    inside = "".join(block.html() for block in blocks)
    return Markup(f"<details><summary>{html.escape(title)}</summary>{inside}</details>")


def fit_report(fit: Fit, prob: float, published: Published) -> str:
    """Return the report: the answer, what lies behind it, whether to trust it, and what it rests on."""
    maturity, few = summary.headline_maturity(fit), economics_of(fit.record.thinned(_DRAWS_IN_FIGURES))
    latest = economics_of(fit.record.on_last_date()).term_premium(maturity, prob).iloc[0]
    band = f"{100 * prob:g}% band {latest['lower']:.2f} to {latest['upper']:.2f}"
    blocks: list[Block] = [
        Markup(f'<p class="headline">{latest["mean"]:.2f}% <small>{band}</small></p>'),
        Paragraph(summary.latest_premium(fit, maturity, prob)),
        *[Paragraph("This fit has not converged. See Convergence below.", is_warning=True)]
        * (not fit.converged),
        *summary.remarks(fit),
        figures(lambda ax: series.decomposition(few, maturity, prob, ax=ax)),
        *(_outlook(fit, few, maturity, prob) if fit.model.spec.has_convexity else []),
        *beside_published(fit, published, maturity, prob),
        *_of_parts(fit, few, maturity, prob),
        Heading("Which risks are priced", level=2),
        *_risks(fit, prob),
        Heading("Convergence", level=2),
        *summary.convergence(fit),
        Heading("Data and settings", level=2),
        *summary.data(fit.model),
        Bullets(_settings(fit)),
        Heading("More about the model", level=2),
        figures(
            lambda ax: curves.volatility(few, maturity, prob, ax=ax),
            lambda ax: series.forecast(few, 24, maturity, ax=ax),
            lambda ax: curves.loadings(few, prob=prob, ax=ax),
            lambda ax: series.fit_errors(few, ax=ax),
        ),
        *[figures(lambda ax: daily.rate_split(few, prob=prob, ax=ax))] * (not fit.model.spec.has_convexity),
        *[figures(lambda ax: series.factor_paths(few, prob, ax=ax))] * fit.model.spec.has_latent_factors,
        folded("Parameters", [summary.parameters(fit, prob)]),
    ]
    return page(f"The {label(maturity)} term premium", blocks)


def _outlook(fit: Fit, few: Economics, maturity: float, prob: float) -> list[Block]:
    changes = outlook.recent_changes(fit.record, maturity, prob)
    blocks: list[Block] = [
        *[Heading("What moved the yield", level=2)] * bool(changes),
        *changes,
        Heading("The expected short rate", level=2),
        outlook.short_rate_outlook(fit.record, prob),
        figures(lambda ax: expectations.expected_short_rate(few, prob=prob, ax=ax)),
    ]
    if expectations.has_surveys(fit) and len(rows := few.survey_errors()):
        miss, sd = np.sqrt((rows[["error", "sd"]] ** 2).mean())
        words = (
            f"The model's expectations typically miss the surveys by {miss:.2f} percentage points. The bands "
            f"take the size of a survey's error as known, at about {sd:.2f}."
        )
        blocks.append(Paragraph(words))
        if rows["date"].nunique() > 1:
            blocks.append(figures(lambda ax: expectations.surveys(few, prob, ax=ax)))
    return blocks


def _of_parts(fit: Fit, few: Economics, maturity: float, prob: float) -> list[Block]:
    blocks: list[Block] = []
    if fit.model.spec.has_bound:
        pair = figures(
            lambda ax: bounded.shadow_rate(few, prob, ax=ax),
            lambda ax: bounded.liftoff(few, prob=prob, ax=ax),
        )
        blocks += [Heading("The shadow rate and lift-off", level=2), *extras.at_the_bound(fit, prob), pair]
    if fit.model.spec.n_risks < len(fit.model.factor_names):
        shares = {
            name: few.variance_decomposition([60], maturity, part=part).xs(
                (label(maturity), 60), level=(1, 2)
            )["mean"]
            for name, part in (("yield", "fitted"), ("premium", "term_premium"))
        }
        key = (
            f"Each shock's share of the variance of the {label(maturity)} yield and its premium, five years "
            "ahead. The "
            "shocks are orthogonal in this order, so a macro shock is the part that the yields do not move "
            "with."
        )
        table = Table(pd.DataFrame(shares), dict.fromkeys(shares, ".0%"))
        blocks += [
            Heading("Macro factors", level=2),
            *extras.macro_effects(fit, maturity),
            Paragraph(key),
            table,
        ]
    return blocks


def beside_published(fit: Economics, published: Published, maturity: float, prob: float) -> list[Block]:
    """Return a section with any published premia beside a fit's."""
    blocks: list[Block] = [Paragraph(fault, is_warning=True) for fault in published.faults]
    if published.series:
        table, lines = fit.term_premium(maturity, prob), []
        for name, values in published.series.items():
            ours, date = (
                table["mean"].asof(values.index),
                format_date(values.index[-1], fit.model.panel.frequency),
            )
            lines.append(
                f"{name} gave {values.iloc[-1]:z.2f}% in {date}, and this fit {ours.iloc[-1]:z.2f}%. "
                f"Their root mean square difference is {np.sqrt(((ours - values) ** 2).mean()):.2f}."
            )
        caution = "These are other models' estimates, with errors of their own."
        if expectations.has_surveys(fit) and "Kim-Wright" in published.series:
            caution += " Kim and Wright use surveys too, so agreement with them is no proof."
        blocks += [
            Bullets(lines),
            figures(lambda ax: series.premium_beside(table, published.series, maturity, prob, ax=ax)),
            Paragraph(caution),
        ]
    return [Heading("Beside the published premia", level=2), *blocks] if blocks else []


def _risks(fit: Fit, prob: float) -> list[Block]:
    if not fit.model.is_selecting:
        return [Paragraph("This model does not select among risk prices."), *summary.risk_prices(fit, prob)]
    table = fit.hypotheses().loc[lambda rows: rows.index.str.endswith(("is priced", "varies", "free"))]
    pattern, words = "{} risk is priced", "a risk is priced"
    if table.loc[pattern.format("level"), "prior"] == 1:
        pattern, words = "the price of {} risk varies", "the price of a risk varies"
    chances = [
        f"{table.loc[pattern.format(risk), 'posterior']:.0%} for {risk} risk"
        for risk in fit.model.factor_names[: fit.model.spec.n_risks]
    ]
    strongest = fit.risk_prices().sort_values("probability").iloc[-1]
    return [
        Paragraph(
            f"The probability that {words} is {', '.join(chances)}. The best supported term is the "
            f"{strongest['meaning']}, at {strongest['probability']:.0%}."
        ),
        figures(
            lambda ax: selection.inclusion(fit, ax=ax),
            lambda ax: selection.model_probabilities(fit, 8, ax=ax),
        ),
        Table(table, {"prior": ".1%", "posterior": ".1%"}),
        folded("Each risk price", summary.risk_prices(fit, prob)),
    ]


def _settings(fit: Fit) -> list[str]:
    priors = [
        f"{name}: {value}"
        for name, value in fit.model.arguments().items()
        if name.endswith("_prior") and value is not None
    ]
    run = ", ".join(f"{name} {value}" for name, value in fit.settings.items() if value is not None)
    return [f"Model: {fit.model.describe()}.", *priors, f"Run: {run}.", f"Made by dtsm_jax {__version__}."]


def _address(figure: Figure) -> str:
    with matplotlib.rc_context({"svg.hashsalt": "dtsm_jax"}):
        figure.savefig(content := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(content.getvalue()).decode()
