"""Whole samplers against a plain NumPy posterior, and against each other."""

import functools

import numpy as np
import pytest
from scipy import special, stats

import dtsm_jax as dtsm
from dtsm_jax.inference import importance
from tests.support import MOST_ERRORS, errors_apart, errors_off

MATURITIES = np.array([12, 36, 60])
DF, SCALE, SHAPE, ERROR_SCALE = 4.0, 1.0, 3.0, 0.1
VARIANCES = np.array([0.05, 0.001])


@pytest.fixture(scope="module")
def one_factor(panel):
    """A sample so short that the priors and the cut to stationary dynamics both matter."""
    return dtsm.JSZ(
        dtsm.read_yields(panel.to_frame(), MATURITIES, "1976-01", "1979-12"),
        n_factors=1,
        sigma_prior=dtsm.InverseWishart(DF, SCALE),
        sigma_e_prior=dtsm.InverseGamma(SHAPE, ERROR_SCALE),
        prior_variances=VARIANCES,
    )


def log_joint(model, k, phi, sigma, sigma_e, lambda0, lambda1):
    """Return the log density of the yields and of k, φ, σ and σ_e, written out for one factor."""
    yields, weights = model.panel.to_frame().to_numpy(), model.weights[0]
    x = yields @ weights
    life = (1 - phi[:, None] ** np.arange(61)) / (1 - phi[:, None])
    slope = life[:, MATURITIES] / MATURITIES
    scale = slope @ weights
    steps = k[:, None] * life - (life * (sigma / scale)[:, None]) ** 2 / 2400
    intercept = np.cumsum(steps, axis=1)[:, MATURITIES - 1] / MATURITIES
    shift = intercept @ weights

    latent = (x - shift[:, None]) / scale[:, None]
    errors = yields - intercept[:, None] - latent[:, :, None] * slope[:, None]
    q = -len(x) * np.log(2 * np.pi * sigma_e**2) - (errors**2).sum(axis=(1, 2)) / (2 * sigma_e**2)
    mean = (k * scale + (1 - phi) * shift + lambda0)[:, None] + (phi + lambda1)[:, None] * x[:-1]
    p = stats.norm.logpdf(x[1:], mean, sigma[:, None]).sum(axis=1)
    prior = (
        stats.norm.logpdf(k)
        + stats.invgamma.logpdf(sigma**2, DF / 2, scale=SCALE / 2)
        + stats.invgamma.logpdf(sigma_e**2, SHAPE, scale=ERROR_SCALE)
        + np.log(4 * sigma * sigma_e)
    )
    return np.where((phi > 0) & (phi < 1) & (np.abs(phi + lambda1) < 1), q + p + prior, -np.inf)


def flat_draws(fit):
    posterior = fit.idata["posterior"]
    names = ["k_inf", "phi_q", "sigma", "sigma_e", "lambda0", "lambda1", "gamma"]
    shape = posterior["k_inf"].shape
    return np.concatenate([posterior[n].to_numpy().reshape(*shape, -1) for n in names if n in posterior], 2)


def with_spreads(draws, guide):
    """Add squared distances from a fixed centre, so that a wrong spread shows as a wrong mean."""
    return np.concatenate([draws, (draws - guide.mean(axis=0))[..., :6] ** 2], axis=-1)


def errors_from_exact(fit, exact):
    return errors_off(with_spreads(flat_draws(fit), exact["guide"]), *exact["moments"])


@pytest.fixture(scope="module")
def fits(one_factor):
    return functools.cache(lambda sampler: dtsm.fit(one_factor, sampler, draws=10_000, progress=False))


@pytest.fixture(scope="module")
def exact(one_factor, fits):
    """Importance sampling over all parameters of each of the four models. The fit only places a proposal."""
    rng, guide = np.random.default_rng(1), flat_draws(fits("auto")).reshape(-1, 8)
    points, log_weights = [], []
    for gamma in ([0, 0], [0, 1], [1, 0], [1, 1]):
        is_free = np.array([1, 1, 1, 1, *gamma], dtype=bool)
        near = guide[(guide[:, 6:] == gamma).all(axis=1), :6][:, is_free]
        proposal = stats.multivariate_t(near.mean(axis=0), 1.5 * np.cov(near.T), df=4, seed=rng)
        point = np.zeros((40_000, 6))
        point[:, is_free] = proposal.rvs(len(point))
        slab = (stats.norm.logpdf(point[:, 4:], 0, np.sqrt(VARIANCES)) * gamma).sum(axis=1)
        with np.errstate(all="ignore"):
            density = np.nan_to_num(log_joint(one_factor, *point.T), nan=-np.inf)
        log_weights.append(density + slab - proposal.logpdf(point[:, is_free]))
        points.append(np.column_stack([point, np.tile(gamma, (len(point), 1))]))
    point, log_weight = with_spreads(np.concatenate(points), guide), np.concatenate(log_weights)
    weight = special.softmax(log_weight)
    mean = weight @ point
    return {
        "guide": guide,
        "moments": (mean, np.sqrt(weight**2 @ (point - mean) ** 2)),
        "evidence": (special.logsumexp(log_weight) - np.log(len(weight)), np.sqrt(weight @ weight)),
    }


@pytest.mark.parametrize("sampler", ["auto", "gvs", "rjmcmc"])
def test_selection_samplers_match_the_plain_posterior(sampler, fits, exact):
    assert errors_from_exact(fits(sampler), exact) < MOST_ERRORS


@pytest.mark.usefixtures("accelerator")
def test_an_accelerators_path_matches_the_plain_posterior_and_evidence(one_factor, fits, exact):
    fit, (value, error) = (
        dtsm.fit(one_factor.replace(), chains=3, draws=10_000, progress=False),
        exact["evidence"],
    )
    assert errors_from_exact(fit, exact) < MOST_ERRORS
    assert abs(fit.log_evidence - value) < MOST_ERRORS * np.hypot(error, fit.log_evidence_se)
    np.testing.assert_allclose(fit.model.prior_variances, one_factor.prior_variances, rtol=1e-4)


def test_evidence_matches_the_plain_integral(fits, exact):
    fit, (value, error) = fits("auto"), exact["evidence"]
    assert abs(fit.log_evidence - value) < MOST_ERRORS * np.hypot(error, fit.log_evidence_se)
    assert fit.log_evidence_se < 0.01


def test_a_biased_selection_fails_that_check(one_factor, exact, monkeypatch):
    select = importance.select
    monkeypatch.setattr(importance, "select", lambda log_weight, uniform: select(0.7 * log_weight, uniform))
    biased = dtsm.fit(one_factor, draws=10_000, progress=False)
    assert errors_from_exact(biased, exact) > MOST_ERRORS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
def test_the_working_papers_random_walks_match_the_plain_posterior(one_factor, exact):
    fit = dtsm.fit(one_factor, "gvs", draws=10_000, progress=False, proposals="random_walk")
    assert errors_from_exact(fit, exact) < MOST_ERRORS
    assert fit.acceptance_rates()[["phi_q", "sigma"]].between(0.2, 0.5).all()


def test_gibbs_agrees_with_the_default_under_fixed_restrictions(one_factor):
    model = one_factor.replace(restrictions=[2])
    gibbs, auto = (dtsm.fit(model, sampler, progress=False) for sampler in ("gibbs", "auto"))
    assert errors_apart(flat_draws(gibbs), flat_draws(auto)) < MOST_ERRORS
    assert not gibbs.idata["posterior"]["lambda0"].any()
    assert list(gibbs.acceptance_rates().index) == ["k_inf_phi_q", "lambda", "sigma"]
    assert gibbs.log_evidence is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["gvs", "rjmcmc"])
def test_block_samplers_agree_with_the_default_on_three_factors(sampler, model, fit):
    blocks = dtsm.fit(model, sampler, draws=25_000, progress=False)
    assert errors_apart(flat_draws(blocks), flat_draws(fit)) < MOST_ERRORS


@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
def test_ssvs_is_close_though_its_spike_is_not_a_point(fits):
    ssvs, auto = fits("ssvs"), fits("auto")
    np.testing.assert_allclose(ssvs.inclusion_probabilities(), auto.inclusion_probabilities(), atol=0.1)
    assert ssvs.idata["posterior"]["lambda1"].all()


@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["auto", "gvs"])
def test_the_seed_decides_the_draws(sampler, one_factor):
    first, again, other = (
        flat_draws(dtsm.fit(one_factor, sampler, draws=200, seed=seed, progress=False)) for seed in (5, 5, 6)
    )
    np.testing.assert_array_equal(first, again)
    assert (first[..., 0] != other[..., 0]).all()
    assert len(set(first[:, 0, 0])) == 4


@pytest.mark.slow
def test_quarterly_yields_give_about_the_monthly_term_premium(panel):
    monthly, quarterly = (
        dtsm.fit(
            dtsm.JSZ(dtsm.read_yields(panel, [12, 36, 60, 120], frequency=frequency), 2, restrictions="none"),
            draws=1000,
            progress=False,
        ).term_premium(120)["mean"]
        for frequency in ("monthly", "quarterly")
    )
    both = quarterly.index.intersection(monthly.index)
    assert (quarterly[both] - monthly[both]).abs().mean() < 0.3 * monthly.std()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sampler": "hmc"}, "sampler must be one of"),
        ({"sampler": "nuts"}, "needs fixed restrictions"),
        ({"sampler": "gibbs"}, "needs fixed restrictions"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 2.5}, "draws must be"),
        ({"seed": -1}, "seed must be"),
        ({"warmup": -1}, "warmup must be"),
    ],
)
def test_bad_settings_are_refused(arguments, message, one_factor):
    with pytest.raises(dtsm.InputError, match=message):
        dtsm.fit(one_factor, **arguments)


def test_selection_samplers_need_something_to_select(one_factor):
    with pytest.raises(dtsm.InputError, match="this model's are fixed"):
        dtsm.fit(one_factor.replace(restrictions="none"), "gvs")
    with pytest.raises(dtsm.InputError, match="g exceeds 1"):
        dtsm.fit(one_factor.replace(g=1), "ssvs")
    with pytest.raises(dtsm.InputError, match="Pass a model"):
        dtsm.fit(one_factor.panel)
