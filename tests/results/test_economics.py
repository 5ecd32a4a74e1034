"""The analyses, against long simulations, plain recursions and statsmodels."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dtsm_jax as dtsm
from tests.support import MOST_ERRORS

N_BATCHES = 40


@pytest.fixture(scope="module")
def params(model):
    return dtsm.maximum_likelihood(model).params | {"sigma_e": 1e-9}


@pytest.fixture(scope="module")
def point(model, params):
    return dtsm.Economics(model, params)


@pytest.fixture(scope="module")
def history(model, params, point):
    """The factors over 20,000 years, and a function that gives a yield along them."""
    intercept, transition = (each[0] for each in point.record.draws.model.p)
    shocks = np.random.default_rng(0).standard_normal((240_000, 3)) @ params["sigma"].T + intercept
    path = np.array(
        list(
            itertools.accumulate(
                shocks[1:], lambda x, e: transition @ x + e, initial=model.factors.iloc[0].to_numpy()
            )
        )
    )

    def yields(months):
        constant, *slopes = point.loadings([months])["mean"]
        return constant + path @ slopes

    return path, yields


def assert_estimates(exact, statistic, *series):
    """Compare with the statistic of the whole series, whose error comes from that of its batches."""
    batches = [
        statistic(*batch) for batch in zip(*(np.array_split(each, N_BATCHES) for each in series), strict=True)
    ]
    assert abs(statistic(*series) - exact) < MOST_ERRORS * stats.sem(batches)


def excess_returns(yields, months, horizon):
    return (
        months * yields(months)[:-horizon] - (months - horizon) * yields(months - horizon)[horizon:]
    ) / horizon - yields(horizon)[:-horizon]


def ols(outcome, regressors):
    return sm.OLS(outcome, sm.add_constant(regressors)).fit()


@pytest.mark.parametrize(("months", "horizon"), [(120, 12), (24, 3)])
def test_population_regressions_match_a_long_simulation(months, horizon, point, history):
    path, yields = history
    r2 = point.return_predictability([months], horizon).loc[(months, "population"), "mean"]
    assert_estimates(
        r2, lambda y, x: ols(y, x).rsquared, excess_returns(yields, months, horizon), path[:-horizon]
    )
    slope = point.campbell_shiller([months], horizon).loc[(months, "population"), "mean"]
    change = yields(months - horizon)[horizon:] - yields(months)[:-horizon]
    spread = horizon / (months - horizon) * (yields(months) - yields(horizon))[:-horizon]
    assert_estimates(slope, lambda y, x: ols(y, x).params[1], change, spread)


def test_small_samples_match_pieces_of_a_long_simulation(point, history):
    path, yields = history
    length, returns = len(point.model.panel), excess_returns(yields, 60, 12)
    pieces = [
        ols(returns[first:][: length - 12], path[first:][: length - 12]).rsquared
        for first in range(0, len(returns) - length, length)
    ]
    row = point.return_predictability([60]).loc[60, "small_sample"]
    assert abs(row["mean"] - np.mean(pieces)) < MOST_ERRORS * np.hypot(
        stats.sem(pieces), row["sd"] / 1000**0.5
    )


def test_expected_returns_match_a_long_simulation(point, history):
    path, yields = history
    expected = point.expected_returns(120, 12)["mean"]
    for date in (0, -1):
        at = np.r_[1, point.model.factors.iloc[date]]
        assert_estimates(
            expected.iloc[date],
            lambda y, x, at=at: ols(y, x).params @ at,
            excess_returns(yields, 120, 12),
            path[:-12],
        )


def test_volatilities_match_a_long_simulation(point, history):
    path, yields = history
    for exact, rate in [
        (point.forward_volatility(60, 120).loc["fitted", "mean"], 2 * yields(120) - yields(60)),
        (point.volatility_curve(24).loc[("fitted", 24), "mean"], 24 * yields(24) - 23 * yields(23)),
        (point.volatility_curve([36], rate="yield").loc[("fitted", 36), "mean"], yields(36)),
    ]:
        assert_estimates(exact, lambda y, x: ols(y, x).resid.std(), rate[1:], path[:-1])


def test_regressions_in_the_data_match_statsmodels(fit):
    frame = fit.model.panel.to_frame()
    returns = excess_returns(lambda months: frame[months].to_numpy(), 6, 3)
    row = fit.return_predictability([6], 3, n_simulations=2).loc[6, "data"]
    assert (row["mean"], row["note"]) == (
        pytest.approx(ols(returns, fit.model.factors.to_numpy()[:-3]).rsquared),
        "",
    )
    slope = ols((frame[6].shift(-6) - frame[12])[:-6], (frame[12] - frame[6])[:-6]).params.iloc[1]
    table = fit.campbell_shiller([12, 120], 6, n_simulations=2)
    assert table.loc[(12, "data"), "mean"] == pytest.approx(slope)
    assert "fitted 114m yields" in table.loc[(120, "data"), "note"]


def test_no_risk_prices_no_premium(model, params):
    constant = dtsm.Economics(model, params | {"lambda1": np.zeros((3, 3))})
    premium = constant.forward_rates(60, 120)["term_premium", "mean"]
    assert np.ptp(premium) < 1e-9 < abs(premium.iloc[0])
    assert constant.campbell_shiller([60]).loc[(60, "population"), "mean"] == pytest.approx(1)
    zero = dtsm.Economics(model, params | {"lambda1": np.zeros((3, 3)), "lambda0": np.zeros(3)})
    np.testing.assert_allclose(zero.term_premium([12, 120]), 0, atol=1e-9)


def test_a_unit_root_has_no_population_r2_and_says_so(model, params):
    walk = dtsm.Economics(model, params | {"phi_q": [1, 0.95, 0.8], "lambda1": np.zeros((3, 3))})
    table = walk.return_predictability([60], n_simulations=20).loc[60]
    assert table["mean"].isna().tolist() == [False, True, False]
    assert "unit or explosive root" in table.loc["population", "note"]


def test_dynamics_match_statsmodels_var(point, model):
    """The unrestricted estimate of the P dynamics is least squares."""
    var = sm.tsa.VAR(model.factors.to_numpy()).fit(1)
    responses = point.impulse_responses(24, maturities=[60])["mean"]
    assert responses["slope", "level", 24] == pytest.approx(var.ma_rep(24)[24, 0, 1])
    slopes = point.loadings([60])["mean"].to_numpy()[1:]
    assert responses["slope", "5y", 7] == pytest.approx(slopes @ var.ma_rep(7)[7, :, 1])
    assert point.persistence().loc["P", "mean"] == pytest.approx(1 / np.abs(var.roots).min())

    sigma = point.record.params["sigma"][0]
    assert point.impulse_responses([5], shock="sd")["mean"]["level", "slope", 5] == pytest.approx(
        (var.ma_rep(5)[5] @ sigma)[1, 0]
    )
    spread = var.ma_rep(11) @ sigma
    constant, *slopes = point.loadings([60])["mean"]
    mean, sd = (
        constant + var.forecast(var.endog[-1:], 12)[-1] @ slopes,
        np.linalg.norm(slopes @ spread),
    )
    row = point.forecast(12, [60], prob=0.8).loc[12, 60]
    assert (row["mean"], row["date"]) == (pytest.approx(mean), pd.Timestamp("1992-02-29"))
    error = sd * np.sqrt(0.1 * 0.9 / 4000) / stats.norm.pdf(stats.norm.ppf(0.9))
    np.testing.assert_allclose(
        row[["lower", "upper"]].to_numpy(float), stats.norm.interval(0.8, mean, sd), atol=MOST_ERRORS * error
    )


def test_the_risk_neutral_yield_is_mean_expected_short_rates_less_a_little_convexity(fit):
    expected = np.r_[fit.fitted_yields(1)["mean"].iloc[-1], fit.short_rate_forecast(23)["mean"]].mean()
    assert 0 < expected - fit.risk_neutral_yields(24)["mean"].iloc[-1] < 0.03


def test_forecast_draws_are_those_behind_the_bands(fit):
    paths, table = fit.forecast_draws(3, [12, 120], seed=4), fit.forecast(3, [12, 120], seed=4)
    np.testing.assert_allclose(paths.quantile(0.975, "draw").to_series(), table["upper"])


def test_forward_rates_and_changes_follow_from_yields(fit):
    five, ten = (fit.decomposition(months).xs("mean", axis=1, level=1) for months in (60, 120))
    np.testing.assert_allclose(fit.forward_rates("5y", "10y").xs("mean", axis=1, level=1), 2 * ten - five)
    table = fit.change(("1960-03", "1961"), "1981-09-30")
    np.testing.assert_allclose(
        table.xs("change", level="period")["mean"], ten.loc["1981-09-30"] - ten["1960-03":"1961"].mean()
    )
    np.testing.assert_allclose(table.loc["term_premium", "after"], fit.term_premium().loc["1981-09-30"])
    np.testing.assert_allclose(
        fit.fit_errors()[60], fit.model.panel.to_frame()[60] - five["fitted"], atol=1e-9
    )


def test_new_daily_dates_need_no_refit(fit):
    frame = fit.model.panel.to_frame().iloc[100:110]
    daily = frame.set_axis(pd.bdate_range("2030-01-07", periods=10))
    premium = fit.apply_to(daily).term_premium()
    assert list(premium.index) == list(daily.index)
    np.testing.assert_allclose(premium, fit.term_premium().iloc[100:110])
    with pytest.raises(dtsm.InputError, match="no 10y yield"):
        fit.apply_to(daily.drop(columns=120))
    with pytest.raises(dtsm.InputError, match="need monthly dates"):
        fit.apply_to(daily).campbell_shiller()


def test_conditioning_on_a_model_matches_fitting_it(fit, model):
    name, best = next(fit.model_probabilities().iterrows())
    alone = dtsm.fit(model.replace(restrictions=best["free"]), draws=2000, progress=False)
    table = (
        dtsm.compare({"given": fit.given(name), "alone": alone})
        .forward_volatility()
        .xs("risk_neutral", level="part")
    )
    sd = (table["upper"] - table["lower"]).max() / 4
    effective = 8000 * best["probability"] / fit.inefficiency_factors().max()
    assert abs(table["mean"].diff().iloc[1]) < MOST_ERRORS * sd * np.sqrt(2 / effective)
    assert "given" in str(dtsm.compare({"given": fit.given(best["free"])}).summary())
    with pytest.raises(dtsm.InputError, match="Fit it by itself"):
        fit.given([2, 3, 5, 6, 8, 9])


@pytest.mark.parametrize("prior", [0.5, dtsm.BetaBinomial(2, 5), [1, 0, *np.linspace(0.1, 0.9, 10)]])
def test_hypotheses_by_enumeration(prior, fit, model):
    every = np.array(list(itertools.product([0, 1], repeat=12)))
    if isinstance(prior, dtsm.BetaBinomial):
        chances = stats.betabinom.pmf(every.sum(1), 12, 2, 5) / stats.binom.pmf(every.sum(1), 12, 0.5) / 4096
    else:
        chances = stats.bernoulli.pmf(every, prior).prod(axis=1)
    table = dtsm.Fit(
        model.replace(model_prior=prior), fit.sample.posterior, fit.sample.stats, fit.settings, {}
    ).hypotheses()
    gamma = fit.idata["posterior"]["gamma"].to_numpy().reshape(-1, 12)
    for name, holds in {
        "slope risk is priced": lambda g: g[:, [1, 4, 7, 10]].any(axis=1),
        "the price of level risk varies": lambda g: g[:, [3, 6, 9]].any(axis=1),
        "slope drives some risk price": lambda g: g[:, 6:9].any(axis=1),
        "slope drives the price of level risk": lambda g: g[:, 6] == 1,
        "at most 2 risk prices are free": lambda g: g.sum(axis=1) <= 2,
    }.items():
        assert table.loc[name, ["prior", "posterior"]].tolist() == pytest.approx(
            [chances @ holds(every), holds(gamma).mean()]
        )


def test_information_criteria(fit, model):
    row, free = fit.information_criteria(2).iloc[1], fit.model_probabilities()["free"].iloc[1]
    peak, count = (
        model.log_likelihood(dtsm.maximum_likelihood(model.replace(restrictions=free)).params),
        11 + len(free),
    )
    assert row[["aic", "sbic"]].tolist() == pytest.approx(
        [2 * count - 2 * peak, np.log(len(model.panel)) * count - 2 * peak]
    )


def test_a_wider_prior_frees_fewer_prices(model):
    table = dtsm.prior_sensitivity(model, g=[10_000, 10], draws=2000, progress=False)
    assert table.loc[10_000, "mean_free"] < table.loc[10, "mean_free"]
    assert table.loc["prior", ["mean_free", "at_most"]].tolist() == pytest.approx([6, 79 / 4096])


def test_a_model_says_which_arguments_are_varied(model, fit):
    wider = model.replace()
    wider.spec.varied_arguments = lambda: {"g": [100], "model_prior": [dtsm.Bernoulli(0.1)]}
    table = dtsm.prior_sensitivity(wider, draws=2000, progress=False)
    assert table.index.get_level_values("argument").tolist() == ["g", "model_prior", ""]
    assert table["mean_free"].iloc[0] == pytest.approx(fit.inclusion_probabilities().sum())
    assert table["mean_free"].iloc[1] < table["mean_free"].iloc[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.forward_rates(120, 60), "must start before"),
        (lambda fit: fit.change("1900", "1960"), "no date in '1900'"),
        (lambda fit: fit.expected_returns(12, 12), "matures within"),
        (lambda fit: fit.forecast(1.5), "steps of 1m"),
        (lambda fit: fit.impulse_responses(measure="R"), "measure must be"),
        (lambda fit: fit.apply_to("yields.csv"), "Pass a panel"),
        (lambda fit: dtsm.prior_sensitivity(fit.model, g=[]), "at least one value of g"),
        (lambda fit: dtsm.prior_sensitivity(fit.model.replace(restrictions="none")), "no prior to vary"),
        (lambda fit: dtsm.compare(fit), "Pass fits by name"),
    ],
)
def test_bad_questions(call, message, fit):
    with pytest.raises(dtsm.InputError, match=message):
        call(fit)
