"""The sections of a fit's summary."""

import numpy as np
import pandas as pd

from dtsm_jax.core.model import Model
from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import format_date
from dtsm_jax.results import extras, outlook
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Summary, Table
from dtsm_jax.results.economics import Economics, economics_of
from dtsm_jax.results.posterior import Posterior

_LEADING_MODELS = 5
_MOST_FAILED = 0.01
_WIDEST_BAND = 2
"""A 95% band of more percentage points than this spans most of what a premium has ever been."""


def summarise(fit: Posterior, prob: float) -> Summary:
    """Return the answers first, then the parameters, then how far they can be trusted."""
    blocks: list[Block] = [Heading(fit.model.describe(), level=3), *data(fit.model)]
    if not fit.converged:
        blocks.append(Paragraph("This fit has not converged. See the last section.", is_warning=True))
    blocks += remarks(fit)
    blocks += [Heading("Term premium"), Paragraph(latest_premium(fit, headline_maturity(fit), prob))]
    if fit.model.spec.has_convexity:
        blocks += outlook.recent_changes(fit.record, headline_maturity(fit), prob)
        blocks += [Heading("Expected short rate"), outlook.short_rate_outlook(fit.record, prob)]
    if fit.model.spec.has_bound:
        blocks += [Heading("Shadow rate"), *extras.at_the_bound(fit, prob)]
    if fit.model.spec.n_risks < len(fit.model.factor_names):
        blocks += [Heading("Macro factors"), *extras.macro_effects(fit, headline_maturity(fit))]
    blocks += [Heading("Risk prices"), *risk_prices(fit, prob)]
    if fit.model.is_selecting:
        blocks += [Heading("Most probable models"), *leading_models(fit)]
    return Summary(
        [
            *blocks,
            Heading("Other parameters"),
            parameters(fit, prob),
            Heading("Convergence"),
            *convergence(fit),
        ]
    )


def remarks(fit: Posterior) -> list[Block]:
    """Return what a reader must know first, such as a doubt about the data or several modes."""
    spec, params = fit.model.spec, fit.record.params
    found, facts = [*fit.model.panel.doubts, *alarms(fit), *spec.remarks(params)], fit.sample.facts
    if facts.get("n_modes", 1) > 1:
        found.append(
            f"The posterior has {facts['n_modes']} modes, of which the largest holds "
            f"{facts['main_mode_share']:.0%} of its weight. A mean may lie between them, so read the bands."
        )
    if "pareto_k" in facts and "n_starts" not in facts and fit.model.spec.has_latent_factors:
        found.append(
            "This fit is from a version that searched for the mode from one start, and so may have missed "
            "the best. Fit the model again."
        )
    if fit.settings["sampler"] == "numpyro":
        found.append(
            "These draws are from a NumPyro run. Any prior that is shown is the model's, not that run's."
        )
    if n_divergent := int(fit.sample.stats.get("diverging", np.zeros(())).sum()):
        found.append(
            f"{n_divergent:,} of NUTS's trajectories diverged. One that meets explosive dynamics does so "
            "harmlessly, but others can bias the draws. Compare with sampler='auto'."
        )
    return [Paragraph(remark, is_warning=True) for remark in (*found, *_wide_band(fit))]


def alarms(fit: Posterior) -> list[str]:
    """Return the remarks that should also be raised as soon as a model is fitted."""
    found, share = (
        fit.model.spec.alarms(fit.record.params),
        fit.sample.facts.get("n_failed", 0) / fit.sample.facts.get("n_proposals", 1),
    )
    words = (
        f"For {share:.0%} of the proposals, no shadow rate gives some date's yields. Those had no weight. "
        "The bound presses on the data, so compare a lower one."
    )
    return found + [words] * (share > _MOST_FAILED)


def _wide_band(fit: Posterior) -> list[str]:
    maturity = headline_maturity(fit)
    latest = economics_of(fit.record.on_last_date()).term_premium(maturity, 0.95).iloc[0]
    if (width := latest["upper"] - latest["lower"]) <= _WIDEST_BAND:
        return []
    return [
        f"The latest {label(maturity)} premium is too uncertain to use: its 95% band is {width:.1f} "
        f"percentage points wide. {fit.model.spec.narrowing()}"
    ]


def headline_maturity(fit: Posterior | Model) -> float:
    """Return ten years, or the model's longest maturity if that is shorter: whole quarters, for futures."""
    model = fit if isinstance(fit, Model) else fit.model
    longest = model.maturities[-1]
    return min(120, longest if model.spec.has_convexity else longest - 1)


def data(model: Model) -> list[Block]:
    """Return the sample, and all that was inferred or converted on the way to it."""
    panel = model.panel
    return [Paragraph(f"Data: {panel.source or 'a panel'}. {panel.describe()}."), Bullets(panel.notes)]


def latest_premium(fit: Economics, maturity: float, prob: float) -> str:
    """Return the split of one yield on the last date, in words."""
    last = economics_of(fit.record.on_last_date()) if isinstance(fit, Posterior) else fit
    premium, name = last.term_premium(maturity, prob).iloc[-1], fit.model.spec.yield_name
    fitted, expected = (
        part(maturity)["mean"].iloc[-1] for part in (last.fitted_yields, last.risk_neutral_yields)
    )
    band = f", with a {100 * prob:g}% band from {premium['lower']:.2f} to {premium['upper']:.2f}"
    return (
        f"In {format_date(premium.name, fit.record.panel.frequency)} the {label(maturity)} term premium was "
        f"{premium['mean']:.2f}%{band * (len(fit.record.draws) > 1)}. The fitted {name} was {fitted:.2f}%, "
        f"and the risk-neutral {name} {expected:.2f}%."
    )


def risk_prices(fit: Posterior, prob: float) -> list[Block]:
    """Return the table of risk prices. Under fixed restrictions it lists the free ones."""
    band = dict.fromkeys(["mean", "lower", "upper"], "z.3f")
    if not fit.model.spec.price_names:
        key = (
            "The price of each shock's risk, as a Sharpe ratio over one period: its constant and its slopes."
        )
        table = fit.risk_price_loadings(prob).loc[lambda rows: rows.abs().max(axis=1) > 1e-9]
        names = pd.Index([f"{risk}, {driver}" for risk, driver in table.index], name="risk, driver")
        return [Paragraph(key), Table(table.set_axis(names), band)]
    if not len(fit.model.spec.models.is_open):
        key = (
            "The constant in the price of each risk. The part that varies follows from the transition matrix."
        )
        return [Paragraph(key), Table(fit.parameters(prob).loc[lambda rows: _is_price(fit, rows)], band)]
    table = fit.risk_prices(prob)
    if fit.model.is_selecting:
        key = f"The probability that each is not zero, and its mean and {100 * prob:g}% band when it is not."
        return [Paragraph(key), Table(table, {"meaning": "s", "probability": ".3f", "mcse": ".3f", **band})]
    if not table["probability"].any():
        return [Paragraph("Every risk price is restricted to zero.")]
    return [Table(table[table["probability"] > 0], {"meaning": "s", **band})]


def leading_models(fit: Posterior) -> list[Block]:
    """Return the most probable models."""
    models = fit.model_probabilities()
    key = f"Of {len(models):,} visited, named by their free elements, with the first one's odds against each."
    formats = {"probability": ".3f", "mcse": ".3f", "odds": ".1f"}
    return [Paragraph(key), Table(models.head(_LEADING_MODELS), formats)]


def parameters(fit: Posterior, prob: float) -> Block:
    """Return the table of parameters other than risk prices."""
    table = fit.parameters(prob)
    formats = dict.fromkeys(["mean", "sd", "lower", "upper"], "z.4f") | {"r_hat": ".3f", "ess_bulk": ",.0f"}
    return Table(table[~_is_price(fit, table)], formats)


def _is_price(fit: Posterior, table: pd.DataFrame) -> np.ndarray:
    """Return which rows of a table of parameters are risk prices, or their indicators."""
    shown_elsewhere = [*fit.model.spec.price_names, *["gamma"] * fit.model.is_selecting]
    return table.index.str.replace(r"\[.*", "", regex=True).isin(shown_elsewhere)


def convergence(fit: Posterior) -> list[Block]:
    """Return the verdict on the chains, with the numbers behind it."""
    settings, mixing = fit.settings, fit.sample.mixing
    rates = ", ".join(f"{rate:.0%} for {block}" for block, rate in fit.acceptance_rates().items())
    seed = f", seed {settings['seed']}" if "seed" in settings else ""
    lines = [
        f"Sampler {settings['sampler']!r}{seed}, {settings['chains']} x "
        f"{settings['draws']:,} draws." + f" Acceptance: {rates}." * bool(rates),
        f"The highest R-hat is {mixing['r_hat'].max():.3f}, and the lowest effective sample size "
        f"{mixing['ess_bulk'].min():,.0f}.",
    ]
    if fit.log_evidence is not None:
        error = "" if fit.log_evidence_se is None else f", with standard error {fit.log_evidence_se:.3f}"
        lines.append(f"The log evidence is {fit.log_evidence:.3f}{error}.")
    if fit.pareto_k is not None:
        lines.append(f"Pareto-k is {fit.pareto_k:.2f}.")
    if count := fit.sample.facts.get("n_failed"):
        lines.append(
            f"For {count:,.0f} of {fit.sample.facts['n_proposals']:,.0f} proposals, some date had no shadow "
            "rate."
        )
    if (steps := fit.sample.facts.get("steps_per_draw", 1)) > 1:
        lines.append(
            f"This posterior is hard to propose from, so each draw is {steps:.0f} steps after the last."
        )
    if fit.converged and settings["sampler"] == "sequential":
        words = (
            "These draws are particles that were moved once more, so they differ from the recorded ones by "
            "Monte Carlo error. They share ancestors, which makes R-hat a weak check. To be sure, compare "
            "two seeds."
        )
        if fit.log_evidence_se is None:
            words += " The state was saved without the evidence's error, which can exceed 1."
        return [Paragraph(words), Bullets(lines)]
    if fit.converged:
        return [Paragraph("The chains agree, and there are enough draws to rely on."), Bullets(lines)]
    return [Paragraph(" ".join(fit.warnings), is_warning=True), Bullets(lines)]
