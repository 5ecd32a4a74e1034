"""Default fits against posteriors that were computed independently of the library."""

import numpy as np
import pytest

import dtsm_jax as dtsm
from dtsm_jax.analysis.dynamics import volatilities
from dtsm_jax.analysis.moments import largest_root
from dtsm_jax.analysis.rates import split_rates
from tests.support import (
    MOST_ERRORS,
    highest_r_hat,
    reference,
    reference_fit,
    reference_model,
    shared_path,
    worst_ess,
)

CASES = [
    "paper_sample",
    "paper_sample_unrestricted",
    "paper_sample_only_7",
    "paper_sample_g1000",
    "gsw_paper_sample",
    "unit_and_double_root",
    "triple_root",
]


def assert_moments(draws, expected):
    sd = np.array(expected["sd"])
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected["mean"]), 0.1 * sd)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.1)


def pooled(fit, name):
    draws = fit.idata["posterior"][name].to_numpy()
    return draws.reshape(-1, *draws.shape[2:])


@pytest.mark.parametrize("name", CASES)
def test_parameters(name):
    fit, case = reference_fit(name), reference("jsz_posteriors")[name]
    assert len(fit.model.panel) == case["n_dates"]
    assert_moments(pooled(fit, "phi_q"), case["phi_q"])
    assert_moments(pooled(fit, "k_inf"), case["k_inf"])
    sigma_e = pooled(fit, "sigma_e")
    assert sigma_e.mean() == pytest.approx(case["sigma_e_mean"], abs=0.1 * sigma_e.std())


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith(("unrestricted", "only_7"))])
def test_probabilities(name):
    fit, case = reference_fit(name), reference("jsz_posteriors")[name]
    np.testing.assert_allclose(fit.inclusion_probabilities(), case["inclusion"], atol=0.02)
    found = dict(fit.model_probabilities()[["free", "probability"]].to_numpy())
    for model in case["models"]:
        assert found[tuple(model["free"])] == pytest.approx(model["probability"], abs=0.02)


@pytest.mark.parametrize("name", CASES)
def test_term_premium(name):
    expected = reference("jsz_posteriors")[name]["term_premium_120m_first_and_last_date"]
    fit = reference_fit(name)
    rate = split_rates(fit.record.draws, 0, [120]).term_premium
    assert_moments(rate.intercept + rate.slope[:, 0] @ fit.model.factors.iloc[[0, -1]].to_numpy().T, expected)
    shown = fit.term_premium(120)["mean"].iloc[[0, -1]]
    np.testing.assert_array_less(np.abs(shown - expected["mean"]), 0.1 * np.array(expected["sd"]))


@pytest.mark.parametrize("name", CASES)
def test_persistence_and_volatility(name):
    fit, case = reference_fit(name), reference("jsz_posteriors")[name]
    roots, expected = (
        case["largest_p_eigenvalue"],
        case["volatility_60m_120m_forward_fitted_risk_neutral_premium"],
    )
    assert_moments(largest_root(fit.record.draws.model.p.transition), roots)
    assert_moments(volatilities(fit.record.draws, [60], [120])[..., 0], expected)
    assert fit.persistence().loc["P", "mean"] == pytest.approx(roots["mean"], abs=0.1 * roots["sd"])
    shown = fit.forward_volatility(60, 120)["mean"]
    np.testing.assert_array_less(np.abs(shown - expected["mean"]), 0.1 * np.array(expected["sd"]))


@pytest.mark.slow
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("group_size", [1, 4])
def test_an_accelerators_path_passes_the_same_checks(group_size, monkeypatch):
    names = CASES if group_size == 1 else CASES[:3]
    fits = dtsm.fit_many([reference_model(name).replace() for name in names], group_size=group_size)
    monkeypatch.setitem(globals(), "reference_fit", dict(zip(names, fits, strict=True)).get)
    for name in names:
        for check in (test_parameters, test_term_premium, test_chains_agree):
            check(name)
        if not name.endswith(("unrestricted", "only_7")):
            test_probabilities(name)
    test_evidence_gives_the_posterior_odds()


def test_the_leading_models_are_the_papers():
    assert list(reference_fit("paper_sample").model_probabilities().index[:3]) == ["{7}", "{1,4,7}", "{1,7}"]


@pytest.mark.parametrize("name", CASES)
def test_chains_agree(name):
    assert highest_r_hat(reference_fit(name)) <= 1.01
    assert reference_fit(name).converged


@pytest.mark.parametrize(
    ("name", "share"), [("paper_sample", 0.5), ("unit_and_double_root", 0.3), ("triple_root", 0.3)]
)
def test_effective_share_of_unthinned_chains(name, share):
    fit = reference_fit(name)
    assert fit.sample.facts["steps_per_draw"] == 1
    assert worst_ess(fit) >= share * 20_000


def test_close_roots_converge():
    path = shared_path("data", "liu_wu_monthly.csv")
    panel = dtsm.read_yields(path, [3, 6, 12, 24, 36, 48, 60, 84, 120], "1972-01", "2022-12")
    assert highest_r_hat(dtsm.fit(dtsm.JSZ(panel), progress=False)) <= 1.01


@pytest.mark.slow
@pytest.mark.parametrize(("n_factors", "share"), [(4, 0.2), (5, 0.05)])
def test_more_models_than_can_be_listed(n_factors, share):
    fit = dtsm.fit(reference_model("paper_sample").replace(n_factors=n_factors), progress=False)
    assert highest_r_hat(fit) <= 1.01
    assert worst_ess(fit) >= share * 20_000 * fit.sample.facts["steps_per_draw"]
    assert len(fit.inclusion_probabilities()) == n_factors * (n_factors + 1)


def test_evidence_gives_the_posterior_odds():
    """P(model) = p(y | model) × prior / p(y), where the prior of each of the 4,096 models is the same."""
    one, every = reference_fit("paper_sample_only_7"), reference_fit("paper_sample")
    probability = np.exp(one.log_evidence - every.log_evidence) / 4096
    error = probability * np.hypot(one.log_evidence_se, every.log_evidence_se)
    case = reference("jsz_posteriors")["paper_sample"]
    expected = case["models"][0]["probability"]
    reference_error = np.sqrt(expected * (1 - expected) / case["effective_draws"]) + 0.0005
    assert abs(probability - expected) < MOST_ERRORS * np.hypot(error, reference_error)
