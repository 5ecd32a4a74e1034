"""The sections of a fit's summary."""

from typing import TYPE_CHECKING

from dtsm_jax.core.model import Model
from dtsm_jax.data.maturities import label
from dtsm_jax.data.panel import format_date
from dtsm_jax.results.document import Block, Bullets, Heading, Paragraph, Summary, Table

if TYPE_CHECKING:
    from dtsm_jax.results.fit import Fit

_LEADING_MODELS = 5


def summarise(fit: "Fit", prob: float) -> Summary:
    """Return the answers first, then the parameters, then how far they can be trusted."""
    blocks: list[Block] = [Heading(fit.model.describe(), level=3), *data(fit.model)]
    if not fit.converged:
        blocks.append(Paragraph("This fit has not converged. See the last section.", is_warning=True))
    blocks += remarks(fit)
    blocks += [Heading("Term premium"), Paragraph(latest_premium(fit, headline_maturity(fit), prob))]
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


def remarks(fit: "Fit") -> list[Block]:
    """Return what a reader must know first, such as a doubt about the data or several modes."""
    found, facts = [*fit.model.panel.doubts, *fit.model._remarks(fit._params)], fit._facts
    if facts.get("n_modes", 1) > 1:
        found.append(
            f"The posterior has {facts['n_modes']} modes, of which the largest holds "
            f"{facts['main_mode_share']:.0%} of its weight. A mean may lie between them, so read the bands."
        )
    if "pareto_k" in facts and "n_starts" not in facts and fit.model._has_latent_factors:
        found.append(
            "This fit is from a version that searched for the mode from one start, and so may have missed "
            "the best. Fit the model again."
        )
    return [Paragraph(remark, is_warning=True) for remark in found]


def headline_maturity(fit: "Fit") -> float:
    """Return ten years, or the model's longest maturity if that is shorter: whole quarters, for futures."""
    longest = fit.model.maturities[-1]
    return min(120, longest if fit.model._has_convexity else longest - 1)


def data(model: Model) -> list[Block]:
    """Return the sample, and all that was inferred or converted on the way to it."""
    panel = model.panel
    return [Paragraph(f"Data: {panel.source or 'a panel'}. {panel.describe()}."), Bullets(panel.notes)]


def latest_premium(fit: "Fit", maturity: float, prob: float) -> str:
    """Return the split of one yield on the last date, in words."""
    last = fit._on_last_date()
    premium = last.term_premium(maturity, prob).iloc[0]
    fitted, expected = (
        part(maturity)["mean"].iloc[0] for part in (last.fitted_yields, last.risk_neutral_yields)
    )
    return (
        f"In {format_date(premium.name, fit.model.panel.frequency)} the {label(maturity)} term premium was "
        f"{premium['mean']:.2f}%, with a {100 * prob:g}% band from {premium['lower']:.2f} to "
        f"{premium['upper']:.2f}. The fitted yield was {fitted:.2f}%, and the risk-neutral yield "
        f"{expected:.2f}%."
    )


def risk_prices(fit: "Fit", prob: float) -> list[Block]:
    """Return the table of risk prices. Under fixed restrictions it lists the free ones."""
    band = dict.fromkeys(["mean", "lower", "upper"], "z.3f")
    if "lambda1" not in fit._params:
        key = (
            "The constant in the price of each risk. The part that varies follows from the transition matrix."
        )
        return [Paragraph(key), Table(fit.parameters(prob).filter(like="lambda0", axis=0), band)]
    table = fit.risk_prices(prob)
    if fit.model.is_selecting:
        key = f"The probability that each is not zero, and its mean and {100 * prob:g}% band when it is not."
        return [Paragraph(key), Table(table, {"meaning": "s", "probability": ".3f", "mcse": ".3f", **band})]
    if not table["probability"].any():
        return [Paragraph("Every risk price is restricted to zero.")]
    return [Table(table[table["probability"] > 0], {"meaning": "s", **band})]


def leading_models(fit: "Fit") -> list[Block]:
    """Return the most probable models."""
    models = fit.model_probabilities()
    key = f"Of {len(models):,} visited, named by their free elements, with the first one's odds against each."
    formats = {"probability": ".3f", "mcse": ".3f", "odds": ".1f"}
    return [Paragraph(key), Table(models.head(_LEADING_MODELS), formats)]


def parameters(fit: "Fit", prob: float) -> Block:
    """Return the table of parameters other than risk prices."""
    table = fit.parameters(prob)
    formats = dict.fromkeys(["mean", "sd", "lower", "upper"], "z.4f") | {"r_hat": ".3f", "ess_bulk": ",.0f"}
    shown_elsewhere = ("gamma", "lambda1" if fit.model._name == "FuturesAFNS" else "lambda")
    return Table(table[~table.index.str.startswith(shown_elsewhere)], formats)


def convergence(fit: "Fit") -> list[Block]:
    """Return the verdict on the chains, with the numbers behind it."""
    settings, mixing = fit.settings, fit._mixing
    rates = ", ".join(f"{rate:.0%} for {block}" for block, rate in fit.acceptance_rates().items())
    lines = [
        f"Sampler {settings['sampler']!r}, seed {settings['seed']}, {settings['chains']} x "
        f"{settings['draws']:,} draws." + f" Acceptance: {rates}." * bool(rates),
        f"The highest R-hat is {mixing['r_hat'].max():.3f}, and the lowest effective sample size "
        f"{mixing['ess_bulk'].min():,.0f}.",
    ]
    if fit.log_evidence is not None:
        error = "" if fit.log_evidence_se is None else f", with standard error {fit.log_evidence_se:.3f}"
        lines.append(f"The log evidence is {fit.log_evidence:.3f}{error}.")
    if fit.pareto_k is not None:
        lines.append(f"Pareto-k is {fit.pareto_k:.2f}.")
    if (steps := fit._facts.get("steps_per_draw", 1)) > 1:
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
