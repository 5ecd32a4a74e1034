"""Every analysis of JSZ at fixed parameters, on monthly and quarterly data, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import dtsm_jax as dtsm
from tests import by_hand
from tests.by_hand import PARTS, means, ols, states
from tests.support import MOST_ERRORS

PARAMS = by_hand.jsz_params(3)


@pytest.fixture(scope="module", params=by_hand.MONTHS)
def jsz(request):
    yields = dtsm.datasets.mcculloch_kwon()
    return dtsm.JSZ(dtsm.read_yields(yields, [3, 6, 12, 36, 60, 120], "1960", "1990", request.param))


@pytest.fixture(scope="module")
def point(jsz):
    return dtsm.Economics(jsz, PARAMS)


@pytest.fixture(scope="module")
def draw(jsz):
    return by_hand.jsz(jsz, PARAMS)


@pytest.fixture(scope="module")
def state(jsz):
    return states(jsz.panel.to_frame() @ jsz.weights.T)


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


def test_the_factors_are_principal_components(jsz, point, state):
    axes = np.linalg.eigh(jsz.panel.to_frame().cov())[1][:, :-4:-1].T
    assert_close(jsz.weights, axes * np.sign(axes[:, -1:]))
    assert_close(jsz.factors, state[:, 1:])
    assert_close(point.factor_paths(), state[:, 1:].repeat(3, axis=1))


def test_loadings_and_fit_errors(jsz, point, draw, state):
    assert_close(point.loadings([9, 240])["mean"], draw.yields([9, 240]).T.ravel())
    assert_close(point.fit_errors(), jsz.panel.to_frame() - state @ draw.yields(jsz.maturities).T)


def test_yields_and_forward_rates_split_into_their_parts(point, draw, state):
    parts = state @ draw.parts(0, 84).T
    assert_close(means(point.decomposition(84))[PARTS], parts)
    methods = point.fitted_yields, point.risk_neutral_yields, point.term_premium
    assert_close(np.column_stack([method("7y")["mean"] for method in methods]), parts)
    assert_close(means(point.forward_rates(24, 84))[PARTS], state @ draw.parts(24, 84).T)
    assert_close(means(point.rate_split(36))[PARTS], state @ draw.parts(0, 36).T)
    assert_close(means(point.rate_split())[PARTS], state @ draw.parts(0, 120).T)


def test_the_premium_with_convexity_is_over_mean_expected_short_rates(point, draw, state):
    short_rates = [draw.short_rate @ np.linalg.matrix_power(draw.p, lag) for lag in range(120 // draw.months)]
    premium = draw.rate(0, 120) - np.mean(short_rates, axis=0)
    assert_close(point.term_premium(120, include_convexity=True)["mean"], state @ premium)


def test_a_change_between_two_windows(jsz, point, draw, state):
    rates = pd.DataFrame(state @ draw.parts(60, 120).T, jsz.panel.dates)
    before, after = rates["1970":"1971-06"].mean(), rates.loc["1985"].mean()
    table = point.change(("1970", "1971-06"), "1985", 120, forward_from=60)
    assert_close(table["mean"], np.column_stack([before, after, after - before]).ravel())


def test_persistence_under_both_measures(point, draw):
    assert point.persistence()["mean"].to_dict() == pytest.approx({"P": draw.largest_root, "Q": 0.99})


@pytest.mark.parametrize("measure", ["P", "Q"])
@pytest.mark.parametrize("shock", ["unit", "sd"])
def test_impulse_responses(measure, shock, jsz, point, draw):
    table = point.impulse_responses([6, 24], maturities=[60], measure=measure, shock=shock)["mean"]
    transition = getattr(draw, measure.lower())[1:, 1:]
    rows = np.vstack([np.eye(3), draw.rate(0, 60)[1:]])
    impact = draw.sigma if shock == "sd" else np.eye(3)
    for horizon in (0, 6, 24):
        found = [
            [table[name, response, horizon] for name in jsz.factor_names]
            for response in (*jsz.factor_names, "5y")
        ]
        assert_close(found, rows @ np.linalg.matrix_power(transition, horizon // draw.months) @ impact)


def test_volatilities_of_every_part(jsz, point, draw):
    def volatilities(start, end):
        return np.linalg.norm(draw.parts(start, end)[:, 1:] @ draw.sigma, axis=1)

    assert_close(point.forward_volatility(24, 84)["mean"][PARTS], volatilities(24, 84))
    curve, ends = point.volatility_curve(48)["mean"], range(draw.months, 49, draw.months)
    assert_close([curve[:, end] for end in ends], [volatilities(end - draw.months, end) for end in ends])
    assert_close(point.volatility_curve([36], rate="yield")["mean"], volatilities(0, 36))
    observed = jsz.panel.to_frame()[36].diff().std()
    assert_close(point.rate_volatility()["mean"][:, 36], [*volatilities(0, 36), observed])


def test_the_parts_of_one_periods_change(jsz, point, draw, state):
    """The rate's stretch of the calendar is fixed, so on the date before it began a period ahead."""
    today, before = draw.parts(0, 60), draw.parts(draw.months, 60 + draw.months)
    surprises = state[1:] - state[:-1] @ draw.p.T
    risk_prices = state[:-1] @ (draw.p - draw.q).T
    total = state[1:, 1:] @ today[0, 1:] - state[:-1, 1:] @ before[0, 1:] - draw.q[1:, 0] @ today[0, 1:]
    expected = np.column_stack([total, surprises @ today[1], surprises @ today[2], risk_prices @ today[0]])
    assert_close(means(point.changes_over_time(60)), expected)
    row = jsz.panel.dates.get_loc("1980-03-31")
    assert_close(point.change_on("1980-03-31")["mean"][:, 60], expected[row - 1])


def test_expected_returns(point, draw, state):
    table = means(point.expected_returns([36, 120], 6))
    assert_close(table, np.column_stack([state @ draw.excess_return(months, 6)[0] for months in (36, 120)]))


def test_return_regressions_in_population(point, draw):
    covariance, (expected, surprise) = draw.long_run_covariance, draw.excess_return(60, 6)
    predictable = expected[1:] @ covariance @ expected[1:]
    table = point.return_predictability([60], 6, n_simulations=2)
    assert_close(table.loc[(60, "population"), "mean"], predictable / (predictable + surprise**2))

    bought, sold, safe = draw.yields([60, 54, 6])
    change, spread = (sold @ draw.ahead(6)[0] - bought)[1:], (bought - safe)[1:] / 9
    table = point.campbell_shiller([60], 6, n_simulations=2)
    assert_close(
        table.loc[(60, "population"), "mean"], change @ covariance @ spread / (spread @ covariance @ spread)
    )


def test_return_regressions_in_the_data_use_fitted_yields_only_where_needed(jsz, point, draw, state):
    frame, lag = jsz.panel.to_frame(), 12 // draw.months
    bought, safe, sold = frame[60][:-lag], frame[12][:-lag], (state @ draw.rate(0, 48))[lag:]
    r2 = point.return_predictability([60], n_simulations=2).loc[(60, "data"), "mean"]
    assert_close(r2, ols(5 * bought - 4 * sold - safe, state[:-lag, 1:]).rsquared)
    slope = point.campbell_shiller([60], n_simulations=2).loc[(60, "data"), "mean"]
    assert_close(slope, ols(sold - bought, (bought - safe) / 4).params[1])


def test_small_sample_slopes_start_from_the_stationary_distribution(jsz, draw):
    short, rng, count = jsz.panel.to_frame().iloc[:24], np.random.default_rng(1), 4000
    model = dtsm.JSZ(dtsm.YieldPanel(short, jsz.panel.frequency), weights=jsz.weights)
    mean = np.linalg.solve(np.eye(3) - draw.p[1:, 1:], draw.p[1:, 0])
    path = [states(rng.multivariate_normal(mean, draw.long_run_covariance, count))]
    for _ in range(23):
        path.append(states(path[-1] @ draw.p[1:].T + rng.standard_normal((count, 3)) @ draw.sigma.T))
    (bought, sold, safe), lag = (np.array(path) @ draw.yields([60, 54, 6]).T).T, 6 // draw.months
    change, spread = sold[:, lag:] - bought[:, :-lag], (bought - safe)[:, :-lag] / 9
    slopes = np.array([np.polyfit(x, y, 1)[0] for x, y in zip(spread, change, strict=True)])

    table = dtsm.Economics(model, PARAMS).campbell_shiller([60], 6, n_simulations=count)
    row = table.loc[60, "small_sample"]
    assert abs(row["mean"] - slopes.mean()) < MOST_ERRORS * np.sqrt(2) * stats.sem(slopes)
    error = np.sqrt(2) * stats.sem((slopes - slopes.mean()) ** 2)
    assert abs(row["sd"] ** 2 - slopes.var()) < MOST_ERRORS * error


def predictive(jsz, draw, state, horizon, has_errors):
    """Return the mean and the covariance of the model's yields."""
    loadings, (forward, covariance) = draw.yields(jsz.maturities), draw.ahead(horizon)
    null = linalg.null_space(jsz.weights)
    errors = has_errors * PARAMS["sigma_e"] ** 2 * null @ null.T
    return loadings @ forward @ state[-1], loadings[:, 1:] @ covariance @ loadings[:, 1:].T + errors


@pytest.mark.parametrize("has_errors", [False, True])
def test_forecasts_have_the_predictive_normal_distribution(has_errors, jsz, point, draw, state):
    table = point.forecast([3, 24], prob=0.8, measurement_errors=has_errors)
    for horizon, date in [(3, "1991-03-31"), (24, "1992-12-31")]:
        mean, covariance = predictive(jsz, draw, state, horizon, has_errors)
        rows, sds = table.loc[horizon], np.sqrt(np.diag(covariance))
        assert_close(rows["mean"], mean)
        assert (rows["date"] == date).all()
        shares = stats.norm.cdf(rows[["lower", "upper"]].T, mean, sds)
        assert np.abs(shares.T - [0.1, 0.9]).max() < MOST_ERRORS * np.sqrt(0.1 * 0.9 / 4000)


def test_forecast_errors_have_their_size_and_leave_the_factors_alone(jsz, point):
    noisy, exact = (point.forecast_draws([3], measurement_errors=flag)[:, 0] for flag in (True, False))
    errors = (noisy - exact).to_numpy()
    assert_close(errors @ jsz.weights.T, 0)
    scores = errors @ linalg.null_space(jsz.weights) / PARAMS["sigma_e"]
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=MOST_ERRORS * np.sqrt(2 / len(scores)))
    some = point.forecast_draws([3], [12, 60], measurement_errors=True)[:, 0]
    assert_close(some, noisy.sel(maturity=[12, 60]))


@pytest.mark.parametrize(("horizon", "has_errors"), [(3, False), (3, True), (36, True)])
def test_forecast_correlations(horizon, has_errors, jsz, point, draw, state):
    covariance, pairs = predictive(jsz, draw, state, horizon, has_errors)[1], np.triu_indices(6, 1)
    exact = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    found = point.forecast_correlations(horizon, measurement_errors=has_errors).to_numpy()
    np.testing.assert_allclose(
        np.arctanh(found[pairs]), np.arctanh(exact[pairs]), atol=MOST_ERRORS / np.sqrt(4000)
    )


def test_the_short_rate_forecast(point, draw, state):
    horizons = range(draw.months, 13, draw.months)
    expected = {months: draw.short_rate @ draw.ahead(months)[0] @ state[-1] for months in horizons}
    assert point.short_rate_forecast(12)["mean"].to_dict() == pytest.approx(expected)
