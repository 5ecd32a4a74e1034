"""Small models with surveys, a bound and macro series, and a check of any fit by importance sampling."""

import functools

import numpy as np
import pandas as pd
from scipy import special, stats

import dtsm_jax as dtsm
from tests.support import errors_off

BOUND = 0.2
MATURITIES = [3, 6, 12, 36]


@functools.cache
def early_panel():
    """Yields that start at 0.4%, and so feel a bound of 0.2."""
    frame = dtsm.datasets.mcculloch_kwon().select(MATURITIES).to_frame()
    return dtsm.YieldPanel(frame.loc["1947":"1952-04"], source="McCulloch and Kwon")


def made_up_macro(panel, seed=0):
    """A persistent series that leads the yields, dated at the months' starts."""
    rng, values = np.random.default_rng(seed), [0.0]
    for change in np.diff(panel.to_frame().iloc[:, -1]):
        values.append(0.7 * values[-1] + 2 * change + 0.5 * rng.standard_normal())
    return pd.DataFrame({"inflation": 3 + np.array(values[::-1])}, panel.dates.to_period("M").start_time)


def made_up_surveys(panel):
    short = panel.to_frame()[3].iloc[3::8]
    rows = [
        (date, 3, a, b, rate + rise)
        for date, rate in short.items()
        for a, b, rise in ((6, 8, 0.1), (0, 35, 0.4))
    ]
    return pd.DataFrame(rows, columns=["date", "maturity", "first", "last", "value"])


def small_model(*parts, restrictions=(1, 4)):
    panel = early_panel()
    arguments = {
        "bound": {"lower_bound": BOUND},
        "macro": {"macro": made_up_macro(panel)},
        "surveys": {"surveys": made_up_surveys(panel)},
    }
    chosen = {name: value for part in parts for name, value in arguments[part].items()}
    return dtsm.JSZ(panel, 2, restrictions=restrictions, **chosen)


def errors_from_importance_sampling(fit, count=12_000):
    """Return how far a fit's means and evidence are from those of the likelihood times the prior.

    The proposal is a Student-t around the draws, with roots as the square roots of their gaps and with log
    sds.
    """
    params, spec = fit.record.params, fit.model.spec
    flat = {name: each.reshape(len(each), -1) for name, each in params.items()}
    flat["phi_q"], flat["sigma_e"] = np.sqrt(-np.diff(flat["phi_q"], prepend=1)), np.log(flat["sigma_e"])
    table, edges = np.hstack(list(flat.values())), np.cumsum([each.shape[1] for each in flat.values()])
    varies = np.ptp(table, axis=0) > 0
    proposal = stats.multivariate_t(
        table[:, varies].mean(axis=0), 1.1 * np.cov(table[:, varies].T), df=10, seed=0
    )

    points = np.zeros((count, table.shape[1]))
    points[:, varies] = proposal.rvs(count)
    drawn = dict(zip(flat, np.split(points, edges[:-1], axis=1), strict=True))
    with np.errstate(invalid="ignore"):
        log_jacobian = np.log(2 * drawn["phi_q"]).sum(axis=1) + drawn["sigma_e"][:, 0]
    drawn |= {"phi_q": 1 - np.cumsum(drawn["phi_q"] ** 2, axis=1), "sigma_e": np.exp(drawn["sigma_e"])}
    drawn = {name: each.reshape(count, *params[name].shape[1:]) for name, each in drawn.items()}
    log_weights = (
        spec.log_likelihoods(drawn)
        + spec.log_priors(drawn)
        + log_jacobian
        - proposal.logpdf(points[:, varies])
    )
    log_weights = np.where(np.isnan(log_weights) | (drawn["phi_q"][:, -1] < 0), -np.inf, log_weights)

    weights = special.softmax(log_weights)
    assert 1 / (weights @ weights) > 200
    means = weights @ points
    errors = np.sqrt(weights**2 @ (points - means) ** 2)
    by_chain = table.reshape(fit.settings["chains"], fit.settings["draws"], -1)
    gap = fit.log_evidence - special.logsumexp(log_weights) + np.log(count)
    evidence_off = abs(gap) / np.hypot(fit.log_evidence_se, np.sqrt(weights @ weights - 1 / count))
    return max(errors_off(by_chain, means, errors), evidence_off)
