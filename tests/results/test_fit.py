"""What a fit reports."""

import pickle
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.results import diagnostics
from tests.support import highest_r_hat, worst_ess


def one_draw(fit, chain=0, draw=0):
    return {name: values[chain, draw].to_numpy() for name, values in fit.idata["posterior"].data_vars.items()}


def test_the_posterior_is_labelled(fit):
    posterior = fit.idata["posterior"]
    assert set(posterior.data_vars) == {"k_inf", "phi_q", "sigma", "sigma_e", "lambda0", "lambda1", "gamma"}
    assert posterior["lambda1"].dims == ("chain", "draw", "risk", "driver")
    assert "slope on the price of level" in posterior["meaning"].sel(element=7).item()
    is_free = posterior["lambda1"].sel(risk="level", driver="slope") != 0
    np.testing.assert_array_equal(is_free, posterior["gamma"].sel(element=7))
    np.testing.assert_array_equal(fit.idata["observed_data"]["yields"], fit.model.panel.to_frame())
    assert fit.idata["sample_stats"]["acceptance_rate"].shape == (4, 2000)


def test_arviz_gives_the_same_diagnostics(fit):
    table = fit.parameters()
    assert table["r_hat"].max() == pytest.approx(highest_r_hat(fit))
    assert table["ess_bulk"].min() == pytest.approx(worst_ess(fit), rel=0.01)
    summary = az.summary(fit.idata, var_names=["k_inf"], round_to="none")
    assert float(summary.loc["k_inf", "mean"]) == pytest.approx(table.loc["k_inf", "mean"])


def test_pointwise_densities_add_up_and_predictions_follow_the_data(fit):
    idata = fit.to_idata(log_likelihood=True, posterior_predictive=True, thin=50)
    pointwise = idata["log_likelihood"]["yields"]
    assert pointwise.dims == ("chain", "draw", "date")
    assert float(pointwise[1, 2].sum()) == pytest.approx(fit.model.log_likelihood(one_draw(fit, 1, 100)))
    predicted, observed = idata["posterior_predictive"]["yields"], idata["observed_data"]["yields"]
    scores = (observed - predicted.mean(["chain", "draw"])) / predicted.std(["chain", "draw"])
    assert float(scores.std()) == pytest.approx(1, abs=0.1)


def test_model_and_inclusion_probabilities_are_consistent(fit):
    models, inclusion = fit.model_probabilities(), fit.inclusion_probabilities()
    assert models["probability"].is_monotonic_decreasing
    assert models["probability"].sum() == pytest.approx(1)
    np.testing.assert_allclose(models["odds"] * models["probability"], models["probability"].iloc[0])
    for element, probability in inclusion.items():
        has_it = [element in free for free in models["free"]]
        assert models["probability"][has_it].sum() == pytest.approx(probability)


def test_monte_carlo_errors_match_the_spread_over_seeds(model, fit):
    best = fit.model_probabilities().index[0]
    others = [dtsm.fit(model, draws=2000, seed=seed, progress=False) for seed in range(1, 5)]
    prices = pd.concat(each.risk_prices() for each in (fit, *others)).groupby("element")
    ratio = (prices["probability"].var() / prices["mcse"].mean() ** 2).dropna()
    assert 0.4 < ratio.mean() < 2  # A mean of about ten χ²(4) / 4 draws.
    leading = pd.DataFrame([each.model_probabilities().loc[best] for each in (fit, *others)])
    assert leading["probability"].std() < 2.5 * leading["mcse"].mean()


def test_yields_split_into_two_parts(fit):
    fitted, neutral, premium = (
        part(["18m", "10y"]) for part in (fit.fitted_yields, fit.risk_neutral_yields, fit.term_premium)
    )
    for months in (18, 120):
        np.testing.assert_allclose(fitted[months]["mean"] - neutral[months]["mean"], premium[months]["mean"])
    assert (fitted[120]["mean"] - fit.model.panel.to_frame()[120]).std() < 0.15
    pd.testing.assert_frame_equal(premium[120], fit.term_premium(120))
    np.testing.assert_allclose(fit.term_premium(1), 0, atol=1e-10)


def test_bands_are_quantiles_over_draws(fit):
    wide, narrow = fit.term_premium(120), fit.term_premium(120, prob=0.5)
    assert list(wide.columns) == ["mean", "lower", "upper"]
    assert (wide["lower"] < narrow["lower"]).all()
    assert (narrow["upper"] < wide["upper"]).all()
    quartiles = np.quantile(fit.idata["posterior"]["k_inf"], [0.25, 0.75])
    np.testing.assert_allclose(fit.parameters(0.5).loc["k_inf", ["lower", "upper"]], quartiles)


@pytest.mark.parametrize(("maturity", "prob"), [(0, 0.95), (1.5, 0.95), ("soon", 0.95), (120, 95)])
def test_bad_questions_are_refused(maturity, prob, fit):
    with pytest.raises(dtsm.InputError):
        fit.term_premium(maturity, prob)


def test_inefficiency_is_about_the_draws_for_each_effective_one(fit):
    ratio = fit.inefficiency_factors(bandwidth=50) * fit.parameters()["ess_bulk"] / 8000
    assert ratio.median() == pytest.approx(1, abs=0.2)


def test_the_summary_reads_as_text_and_escapes_html(fit):
    text = str(fit.summary())
    assert f"term premium was {fit.term_premium()['mean'].iloc[-1]:.2f}%" in text
    assert fit.model_probabilities().index[0] in text
    assert "nan" not in text.lower()

    copy = pickle.loads(pickle.dumps(fit))
    copy.model.panel.source = "<script>yields</script>"
    html = copy.summary()._repr_html_()
    assert "&lt;script&gt;yields" in html
    assert "<table>" in html


def test_a_short_run_warns_and_says_what_to_do(model, fit):
    with pytest.warns(dtsm.ConvergenceWarning, match="effective sample size.*draws=5000"):
        short = dtsm.fit(model, draws=30, progress=False)
    assert not short.converged
    assert "has not converged" in str(short.summary())
    with warnings.catch_warnings(action="error"):
        assert fit.warnings == []


@pytest.mark.parametrize(
    ("r_hat", "pareto_k", "message"),
    [(1.02, 0.1, "R-hat is 1.020 for k_inf"), (1.0, 0.8, "Pareto-k is 0.80")],
)
def test_each_check_has_its_warning(r_hat, pareto_k, message):
    table = pd.DataFrame({"r_hat": r_hat, "ess_bulk": 5000.0}, ["k_inf"])
    problem, _ = diagnostics.problems(table, {"pareto_k": pareto_k}, "auto", 5000)
    assert message in problem
