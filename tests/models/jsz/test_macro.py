"""JSZ with unspanned macro factors, alone and with the other parts."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import dtsm_jax as dtsm
from dtsm_jax.analysis.moments import largest_root
from dtsm_jax.analysis.rates import split_rates
from dtsm_jax.cli.jobs import build, read_jobs
from dtsm_jax.support.batching import take
from tests.inference.test_reference_posteriors import assert_moments
from tests.models.jsz.parts import early_panel, errors_from_importance_sampling, made_up_macro, small_model
from tests.models.jsz.test_bound import POINT as OF_YIELDS
from tests.support import MOST_ERRORS, errors_apart, reference, shared_path, worst_ess

POINT = OF_YIELDS | {
    "lambda1": np.c_[OF_YIELDS["lambda1"], [0.04, -0.01]],
    "macro_intercept": np.array([0.1]),
    "macro_lagged": np.array([[-0.3, 0.1, 0.7]]),
    "macro_impact": np.array([[0.25, -0.4]]),
    "macro_sigma": np.array([[0.6]]),
}


@pytest.fixture(scope="module")
def with_macro():
    return small_model("macro", restrictions=(1, 4, 7))


@pytest.fixture(scope="module")
def macro_fit(with_macro):
    return dtsm.fit(with_macro, draws=2000, progress=False)


def test_the_likelihood_adds_a_regression_and_moves_the_factors_mean(with_macro):
    plain, states = small_model(), with_macro.factors.to_numpy()
    np.testing.assert_allclose(
        states[:, 2], made_up_macro(plain.panel)["inflation"] - with_macro.macro.mean().item()
    )
    mu, phi = take(plain.spec.affine_models(take(plain.spec.checked_params(OF_YIELDS), None)).p, 0)
    shocks, normal = (
        states[1:, :2] - mu - states[:-1, :2] @ phi.T,
        stats.multivariate_normal(cov=POINT["sigma"] @ POINT["sigma"].T),
    )
    gain = normal.logpdf(shocks - np.outer(states[:-1, 2], [0.04, -0.01])) - normal.logpdf(shocks)
    own = stats.norm.logpdf(
        states[1:, 2], 0.1 + states[:-1] @ [-0.3, 0.1, 0.7] + states[1:, :2] @ [0.25, -0.4], 0.6
    )
    assert with_macro.log_likelihood(POINT) == pytest.approx(
        plain.log_likelihood(OF_YIELDS) + gain.sum() + own.sum()
    )


def test_maximum_likelihood_and_spanning_are_least_squares(with_macro, macro_fit):
    states, best = with_macro.factors.to_numpy(), dtsm.maximum_likelihood(with_macro)
    fitted = sm.OLS(states[1:, 2], sm.add_constant(np.c_[states[:-1], states[1:, :2]])).fit()
    ours = np.concatenate(
        [best.params[f"macro_{name}"].ravel() for name in ("intercept", "lagged", "impact")]
    )
    np.testing.assert_allclose(ours, fitted.params, atol=1e-6)
    assert best.params["macro_sigma"].item() == pytest.approx(np.sqrt(fitted.ssr / 63), rel=1e-4)
    assert best.n_parameters == 7 + 3 + 7
    assert macro_fit.macro_spanning()["mean"].item() == pytest.approx(
        sm.OLS(states[:, 2], sm.add_constant(states[:, :2])).fit().rsquared
    )


def test_the_posterior_is_the_likelihood_times_the_prior(macro_fit):
    assert errors_from_importance_sampling(macro_fit, 40_000) < MOST_ERRORS


@pytest.mark.slow
@pytest.mark.parametrize("parts", [("macro", "surveys"), ("macro", "surveys", "bound")], ids=" ".join)
def test_so_is_that_of_a_combination(parts):
    fit = dtsm.fit(small_model(*parts, restrictions=(1, 4, 7)), draws=2000, progress=False)
    assert errors_from_importance_sampling(fit, 30_000) < MOST_ERRORS


def test_the_program_has_the_same_posterior_and_simulates_the_series(with_macro, macro_fit, float64):
    draws = take(macro_fit.record.params, [0, 5000])
    slabs = np.concatenate([draws["lambda0"], draws["lambda1"].mT.reshape(2, -1)], axis=1)[:, [0, 3, 6]]
    heights = [
        log_density(with_macro.numpyro_model, (), {}, take(draws | {"slab": slabs}, row))[0]
        for row in range(2)
    ]
    exact = with_macro.spec.log_likelihoods(draws) + with_macro.spec.log_priors(draws)
    assert heights[1] - heights[0] == pytest.approx(exact[1] - exact[0], abs=1e-7)
    assert Predictive(with_macro.numpyro_model, draws)(jax.random.key(0))["yields"].shape == (2, 64, 5)


def test_a_macro_shock_moves_premia_at_once_and_yields_later(with_macro):
    ours = dtsm.Economics(with_macro, POINT)
    yields, premia = (
        ours.impulse_responses([1], maturities=36, shock="sd", part=part).loc[("inflation", "3y"), "mean"]
        for part in ("fitted", "term_premium")
    )
    slopes = ours.loadings(36)["mean"].to_numpy()[1:]
    assert yields.tolist() == pytest.approx([0, 0.6 * slopes @ [0.04, -0.01, 0]])
    assert premia[0] < -0.01
    assert ours.impulse_responses([1]).attrs["ordering"] == ["level", "slope", "inflation"]
    assert ours.persistence().loc["Q", "mean"] == pytest.approx(0.995)
    assert ours.risk_price_paths().columns.unique("risk").tolist() == ["level", "slope"]

    _, phi = take(ours.record.draws.model.p, 0)
    first = np.array([[0.35, 0, 0], [-0.05, 0.15, 0], [0.25 * 0.35 + 0.4 * 0.05, -0.4 * 0.15, 0.6]])
    squares = sum((slopes @ np.linalg.matrix_power(phi, lag) @ first) ** 2 for lag in range(12))
    shares = ours.variance_decomposition([12], 36).xs("3y", level="response")["mean"]
    np.testing.assert_allclose(shares, squares / squares.sum())

    today = with_macro.factors.iloc[-1].to_numpy()
    factors = ours.record.draws.model.p.intercept[0, :2] + phi[:2] @ today
    expected = with_macro.macro.mean().item() + 0.1 + today @ [-0.3, 0.1, 0.7] + factors @ [0.25, -0.4]
    assert ours.macro_forecast(1)["mean"].item() == pytest.approx(expected)


def test_forecasts_and_conditions_of_a_lagged_series_are_for_its_own_period(with_macro):
    series = made_up_macro(early_panel())
    lagged, shifted = (
        dtsm.Economics(with_macro.replace(**each), POINT)
        for each in ({"macro_lag": 2}, {"macro": series.shift(2, "MS")})
    )
    assert lagged.macro_forecast([3])["mean"].item() == pytest.approx(
        shifted.macro_forecast([5])["mean"].item()
    )
    assert lagged.scenario({"inflation": {3: 4}}, 6).equals(shifted.scenario({"inflation": {5: 4}}, 6))


def test_a_fit_is_saved_summarised_and_reported(macro_fit, tmp_path):
    macro_fit.save(tmp_path / "fit.nc")
    loaded = dtsm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.macro_forecast(2), macro_fit.macro_forecast(2))
    assert loaded.risk_prices().loc[7, "meaning"] == "effect of inflation on the price of level risk"
    assert "The yields span" in " ".join(str(loaded.summary()).split())
    assert "Macro factors" in dtsm.report(loaded, tmp_path).read_text()


def test_a_late_value_shortens_the_sample_unless_it_is_lagged(with_macro, tmp_path):
    late = made_up_macro(early_panel())[:-1]
    model = with_macro.replace(macro=late)
    assert model.panel.dates[-1] == early_panel().dates[-2]
    assert "left out 1952-04, for lack of inflation" in model.panel.doubts[-1]
    assert "macro_lag=1" in model.panel.doubts[-1]
    late.to_csv(tmp_path / "macro.csv")
    early_panel().to_frame().to_csv(tmp_path / "yields.csv")
    (tmp_path / "jobs.toml").write_text('source = "yields.csv"\nmacro = "macro.csv"\nmacro_lag = 1')
    lagged = build(read_jobs(tmp_path / "jobs.toml")[0][0], tmp_path)
    assert lagged.macro.index.equals(early_panel().dates[1:])
    np.testing.assert_allclose(lagged.macro, late)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda frame: frame.drop(frame.index[30]), "'inflation' has a gap at 1949-07"),
        (lambda frame: 0 * frame + 2, "constant at 2"),
        (lambda frame: 100 * np.exp(frame.cumsum() / 1200), "trends.*growth rate"),
        (lambda frame: frame.assign(rate=small_model().factors.to_numpy() @ [1, 2]), "yields span .*'rate'"),
        (lambda frame: frame.assign(twice=2 * frame["inflation"]), "'twice' is collinear"),
        (lambda frame: frame.rename(columns={"inflation": "slope"}), "the model's own"),
        (lambda frame: frame.assign(a=1, b=2, c=3, d=4), "up to 4 macro series"),
        (lambda frame: frame[2::3], "are quarterly"),
        (lambda frame: frame.shift(200, "MS"), "No date"),
    ],
)
def test_bad_series_are_named(change, words):
    with pytest.raises(dtsm.InputError, match=words):
        dtsm.JSZ(early_panel(), 2, macro=change(made_up_macro(early_panel())))


@pytest.mark.slow
def test_the_reference_posterior():
    case = reference("anchored")["macro"]
    panel = dtsm.read_yields(
        shared_path("data", case["file"]), case["maturities"], case["start"], case["end"]
    )
    fit = dtsm.fit(
        dtsm.JSZ(panel, macro=dtsm.read_series(shared_path("data", "us_macro_monthly.csv"), case["macro"])),
        progress=False,
    )
    assert fit.converged
    assert worst_ess(fit) > 0.15 * 20_000 * fit.sample.facts["steps_per_draw"]
    np.testing.assert_allclose(fit.inclusion_probabilities(), case["inclusion"], atol=0.02)
    assert_moments(fit.record.params["phi_q"], case["phi_q"])
    assert_moments(largest_root(fit.record.draws.model.p.transition), case["largest_p_eigenvalue"])
    rate, ends = (
        split_rates(fit.record.draws, 0, [120]).term_premium,
        fit.model.factors.iloc[[0, -1]].to_numpy(),
    )
    assert_moments(rate.intercept + rate.slope[:, 0] @ ends.T, case["term_premium_120m_first_and_last_date"])
    assert re.search(
        r"ip_growth .*the price of slope risk \(probability 100%\)", " ".join(str(fit.summary()).split())
    )


@pytest.mark.slow
def test_with_every_part_particles_match_a_batch_fit_and_use_no_macro_value_before_it_is_out():
    def backtest(model):
        with pytest.warns(UserWarning, match="Macro data are revised"):
            return dtsm.backtest(model, "1951-09", 3, 3, progress=False, particles=600)

    model = small_model("macro", "surveys", "bound", restrictions=(1, 4, 7))
    test = backtest(model)
    ours, batch = test.state.to_fit(), dtsm.fit(test.state.model, draws=1000, progress=False)
    for name in ("lambda1", "sigma", "macro_lagged", "macro_sigma"):
        assert errors_apart(ours.sample.posterior[name], batch.sample.posterior[name]) < MOST_ERRORS
    assert abs(ours.log_evidence - batch.log_evidence) < MOST_ERRORS * np.hypot(
        ours.log_evidence_se, batch.log_evidence_se
    )
    assert test.forecasts["yield_forecast"][-1].item() == pytest.approx(
        batch.forecast([3], [3])["mean"].item(), abs=0.02
    )
    assert test.forecasts["sd"][-1].item() == pytest.approx(
        batch.forecast_draws([3], [3]).std().item(), rel=0.1
    )

    series = made_up_macro(model.panel)
    series.loc["1952-01"] += 1
    ours, theirs = (
        each.forecasts["mean"].to_series().droplevel([1, 2])
        for each in (test, backtest(model.replace(macro=series)))
    )
    assert ours[:"1952-01"].equals(theirs[:"1952-01"])
    assert (ours["1952-02":] != theirs["1952-02":]).all()
