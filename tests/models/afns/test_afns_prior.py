"""AFNS's prior draws, what they predict, and the posterior mode, against SciPy and statsmodels."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import dtsm_jax as dtsm
from tests import by_hand
from tests.support import MOST_ERRORS


@pytest.fixture(scope="module")
def afns(panel):
    return dtsm.AFNS(dtsm.read_yields(panel, [3, 12, 36, 60, 120], "1985-03"), transition="diagonal")


PERSISTENCE = stats.t(15, 0.9, 1e-3**0.5)
DECAY = stats.t(15, 0.935, 6e-4**0.5)
LAMBDA0 = stats.t(15, [-0.17, -0.07, -0.024], 0.01)
SHOCK_SD = stats.invgamma([66, 102, 4], scale=0.12 * np.array([130, 252, 1]))
ERROR_VARIANCE = stats.invgamma(2, scale=0.0025)


def test_prior_draws_follow_the_papers_priors(afns):
    draws = afns.prior_draws(4000)
    uniform = np.column_stack(
        [
            PERSISTENCE.cdf(np.einsum("dii->di", draws["transition"])) / PERSISTENCE.cdf(1),
            DECAY.cdf(np.exp(-draws["kappa"])) / DECAY.cdf(1),
            LAMBDA0.cdf(draws["lambda0"]),
            SHOCK_SD.cdf(draws["shock_sd"]),
            ERROR_VARIANCE.cdf(draws["sigma_e"] ** 2),
        ]
    )
    assert stats.kstest(uniform, "uniform").pvalue.min() > 1e-5
    assert not draws["transition"][:, 0, 1].any()


def test_quarterly_priors_are_the_monthly_ones_over_three_steps():
    """A root is cubed, with the delta method's scale. Shocks and their prices grow with the root of time."""
    yields = dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), [3, 12, 60, 120], "1975", "1990", "quarterly")
    priors = dtsm.AFNS(yields).priors
    for name, location, variance in [("diagonal_prior", 0.9, 1e-3), ("kappa_prior", 0.935, 6e-4)]:
        found, slope = priors[name][0], ((location + 1e-6) ** 3 - (location - 1e-6) ** 3) / 2e-6
        assert (found.location, found.scale) == pytest.approx((location**3, slope * variance**0.5))
    assert [each.location for each in priors["lambda0_prior"]] == pytest.approx(3**0.5 * LAMBDA0.mean())
    sds = [stats.invgamma.mean(each.shape, scale=each.scale) for each in priors["shock_sd_prior"]]
    assert sds == pytest.approx(3**0.5 * SHOCK_SD.mean())


def test_the_prior_predictive_bands(afns):
    count, rng, values = 1500, np.random.default_rng(1), []
    draws = afns.prior_draws(count, seed=1)
    for row in range(count):
        draw = by_hand.afns(afns, {name: each[row] for name, each in draws.items()})
        state = np.r_[1, rng.multivariate_normal(np.zeros(3), draw.long_run_covariance)]
        fitted, expected = draw.rate(0, 60), dataclasses.replace(draw, has_convexity=False).rate(0, 60, "p")
        values.append([fitted @ state, (fitted - expected) @ state])
    table, widen = dtsm.prior_predictive(afns, [60], 0.8, draws=8 * count), np.sqrt(1 + 1 / 8)
    assert (abs(table["mean"] - np.mean(values, axis=0)) < MOST_ERRORS * widen * stats.sem(values)).all()
    for end, share in [("lower", 0.1), ("upper", 0.9)]:
        below = np.mean(values < table[end].to_numpy(), axis=0)
        np.testing.assert_allclose(below, share, atol=MOST_ERRORS * widen * np.sqrt(0.1 * 0.9 / count))


def test_the_posterior_mode_is_a_peak_of_likelihood_times_prior(afns):
    def height(params):
        decay, sigma_e = np.exp(-params["kappa"]), params["sigma_e"]
        return (
            by_hand.afns_smoother(afns, params, afns.panel.to_frame(), afns.macro).llf_obs.sum()
            + PERSISTENCE.logpdf(np.diag(params["transition"])).sum()
            + np.log(DECAY.pdf(decay) * decay)
            + LAMBDA0.logpdf(params["lambda0"]).sum()
            + SHOCK_SD.logpdf(params["shock_sd"]).sum()
            + np.log(ERROR_VARIANCE.pdf(sigma_e**2) * 2 * sigma_e).sum()
        )

    mode = dtsm.posterior_mode(afns)
    peak = height(mode)
    for name in ("transition", "kappa", "lambda0", "shock_sd", "sigma_e"):
        for factor in (0.998, 1.002):
            assert height(mode | {name: mode[name] * factor}) < peak, name

    best, count = dtsm.maximum_likelihood(afns), 3 + 1 + 3 + 3 + 3 + 5
    assert (best.n_parameters, best.n_dates) == (count, 72)
    assert best.sbic - best.aic == pytest.approx(count * (np.log(72) - 2))
