"""One line about a fit."""

from dtsm_jax.results.economics import economics_of
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.summary import headline_maturity


def overview(fit: Fit) -> dict[str, object]:
    """Return a fit's row in a table of many."""
    dates = fit.model.panel.dates
    return {
        "model": fit.model.describe(),
        "first_date": f"{dates[0]:%Y-%m-%d}",
        "last_date": f"{dates[-1]:%Y-%m-%d}",
        "converged": fit.converged,
        "r_hat": float(fit.sample.mixing["r_hat"].max()),
        "ess": float(fit.sample.mixing["ess_bulk"].min()),
        "pareto_k": fit.pareto_k,
        "log_evidence": fit.log_evidence,
        "best_model": fit.model_probabilities().index[0] if fit.model.is_selecting else "",
        "maturity": headline_maturity(fit),
        **latest_premium(fit),
    }


def latest_premium(fit: Fit) -> dict[str, float]:
    """Return the headline term premium on the last date, with its 95% band."""
    premium = economics_of(fit.record.on_last_date()).term_premium(headline_maturity(fit)).iloc[0]
    return dict(zip(("term_premium", "lower", "upper"), premium.tolist(), strict=True))
