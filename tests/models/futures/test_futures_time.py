"""A futures model has two clocks: rows pass at 252 a year, and prices count `days_per_quarter`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import dtsm_jax as dtsm
from tests.models.futures.test_futures import CONTRACTS, TRUTH, P, Q, brute_force, simulated
from tests.support import MOST_ERRORS

SIGMA, DRIFT = TRUTH["sigma"], TRUTH["sigma"] @ TRUTH["lambda0"]
STRIP = np.array([brute_force(91 * contract - 45) for contract in CONTRACTS])


@pytest.fixture(scope="module")
def known():
    return dtsm.Economics(dtsm.FuturesAFNS(simulated(700, 0)), TRUTH)


@pytest.fixture(scope="module")
def gappy(known):
    """The same rates without 100 weekdays, from 22 May to 6 October 2000."""
    frame = known.model.panel.to_frame()
    return dtsm.FuturesPanel(frame.drop(frame.index[100:200]))


def last_factors(economics):
    return economics.factor_paths().xs("mean", axis=1, level=1).iloc[-1].to_numpy()


def expected_factors(economics, n_steps):
    state = last_factors(economics)
    for _ in range(n_steps):
        state = DRIFT + P @ state
    return state


def test_a_forecast_is_of_the_contracts_252_rows_on(known):
    table, later = known.forecast([12], prob=0.8).loc[12], expected_factors(known, 252)
    assert (table.index.name, table.index.tolist()) == ("contract", CONTRACTS)
    np.testing.assert_allclose(table["mean"], STRIP @ later)
    sd = np.linalg.norm([STRIP[0] @ np.linalg.matrix_power(P, lag) @ SIGMA for lag in range(252)])
    drawn = known.forecast_draws([12]).sel(contract=1)
    assert float(drawn.std()) == pytest.approx(sd, rel=MOST_ERRORS / np.sqrt(2 * drawn.size))
    assert known.forecast([12], [24])["mean"].item() == pytest.approx(brute_force(0, 8 * 91) @ later)
    assert known.short_rate_forecast([12])["mean"].item() == pytest.approx(later[:2].sum())
    assert dtsm.plots.curve_bands(known.forecast([1, 2])).get_xlabel() == "Contract"


def test_measurement_errors_belong_to_contracts(known):
    exact, noisy = (known.forecast_draws([1], measurement_errors=each) for each in (False, True))
    assert float((noisy - exact).std()) == pytest.approx(
        TRUTH["sigma_e"], rel=MOST_ERRORS / np.sqrt(2 * exact.size)
    )
    assert known.forecast_correlations().columns.tolist() == CONTRACTS
    with pytest.raises(dtsm.InputError, match="only for the contracts"):
        known.forecast(1, [4], measurement_errors=True)


def test_loadings_responses_and_returns_keep_the_clocks_apart(known):
    np.testing.assert_allclose(known.loadings()["mean"].drop("intercept"), STRIP.T.ravel())
    assert dtsm.plots.loadings(known).get_xlabel() == "Contract"
    for measure, transition in (("P", P), ("Q", Q)):
        responses = known.impulse_responses([12], measure=measure, maturities=[6])["mean"]
        moved = np.linalg.matrix_power(transition, 252)[:, 0]
        assert responses["level", "slope", 12] == pytest.approx(moved[1])
        assert responses["level", "6m", 12] == pytest.approx(brute_force(0, 182) @ moved)
    now, later = last_factors(known), expected_factors(known, 252)
    excess = 2 * brute_force(0, 728) @ now - brute_force(0, 364) @ (later + now)
    assert known.expected_returns(24, 12)["mean"].iloc[-1] == pytest.approx(excess)
    with pytest.raises(dtsm.InputError, match="at least one period"):
        known.term_premium(0.001)


def test_with_63_days_a_quarter_expectations_are_forecasts(known):
    agreed = dtsm.Economics(known.model.replace(days_per_quarter=63), TRUTH)
    np.testing.assert_allclose(agreed.loadings()["mean"].xs(4, level="contract")[1:], brute_force(221, 63))
    expected = agreed.forward_rates(12, 12 + 1 / 21)["risk_neutral", "mean"].iloc[-1]
    assert agreed.short_rate_forecast([12])["mean"].item() == pytest.approx(expected)
    assert not agreed.model.spec.remarks({})
    assert "days_per_quarter=63" in known.model.spec.remarks({})[0]


def test_a_model_that_follows_the_calendar_does_so_in_forecasts_and_changes():
    frame = simulated(70, 1).to_frame()
    rolling = dtsm.Economics(dtsm.FuturesAFNS(dtsm.FuturesPanel(frame), day_in_quarter="actual"), TRUTH)
    table = rolling.forecast([1, 3]).xs(2, level="contract")
    assert table["date"].tolist() == [pd.Timestamp("2000-05-07"), pd.Timestamp("2000-07-07")]
    days = {1: 91 * 54 // 98, 3: 17}  # The rolls are on 14 March, 20 June and 19 September.
    for months, day in days.items():
        assert table.loc[months, "mean"] == pytest.approx(
            brute_force(182 - day) @ expected_factors(rolling, 21 * months)
        )
    np.testing.assert_allclose(
        rolling.rate_volatility().loc["observed", "mean"], frame.diff().drop("2000-03-14").std()
    )


def test_a_long_gap_is_so_many_days_with_missing_rates(known, gappy):
    frame = gappy.to_frame().reindex(known.model.panel.dates)
    model = dtsm.FuturesAFNS(gappy)
    np.testing.assert_array_equal(model.panel.to_frame(), frame)
    other = sm.tsa.statespace.MLEModel(frame.to_numpy(), 3, tolerance=0).ssm
    other["design"], other["obs_cov"] = STRIP, 0.0039 * np.eye(6)
    other["transition"], other["state_intercept"] = P, DRIFT
    other["selection"], other["state_cov"] = SIGMA, np.eye(3)
    other.initialize_known(np.zeros(3), 100 * np.eye(3))
    assert model.log_likelihood(TRUTH) == pytest.approx(other.loglike(), abs=1e-5)


def test_a_week_is_not_taken_for_a_day(known):
    weekly = dtsm.FuturesPanel(known.model.panel.to_frame()[::5])
    for use in (dtsm.FuturesAFNS, known.apply_to):
        with pytest.raises(dtsm.InputError, match="these rates are weekly"):
            use(weekly)


def test_no_daily_change_spans_a_gap(known, gappy):
    applied, dates = known.apply_to(gappy), known.model.panel.dates
    changes = known.model.panel.to_frame().diff().drop(dates[100:201])
    np.testing.assert_allclose(applied.rate_volatility().loc["observed", "mean"], changes.std())
    assert applied.changes_over_time().dropna().index.equals(changes.index[1:])
    for date in dates[[150, 200]]:
        with pytest.raises(dtsm.InputError, match="gap"):
            applied.change_on(date)
    surprises = pd.Series(np.random.default_rng(0).standard_normal(14), dates[::50], name="jobs")[1:]
    with pytest.warns(UserWarning, match="3 inside it"):
        assert applied.news_responses(surprises).attrs["n_days"] == 10


def test_annual_returns_run_between_month_ends(known, gappy):
    months = known.model.panel.to_frame()[:"2002-08"].resample("ME").last()
    months["2000-05":"2000-09"] = np.nan
    components = months @ np.linalg.eigh(months.cov())[1][:, -3:]
    line = sm.OLS(months[12].shift(-12) - months[16], sm.add_constant(components), missing="drop").fit()
    table = known.apply_to(gappy).futures_predictability([16], n_simulations=2)
    assert table.loc[(16, "data"), "mean"] == pytest.approx(line.rsquared)


def test_a_jump_on_news_is_not_smoothed_away(known):
    surprises = pd.Series(np.random.default_rng(3).standard_normal(700), known.model.panel.dates)[5::10]
    shocks = np.zeros((700, 3))
    shocks[5::10, 1] = 10 * surprises
    panel = simulated(700, 4, shocks)
    frame = panel.to_frame()
    applied, planted = known.apply_to(panel), 10 * STRIP[0] @ SIGMA[:, 1]
    table, smoothed = (
        applied.news_responses(surprises.rename("jobs"), 0.9, standardise=False, smoothed=each).loc["jobs"]
        for each in (False, True)
    )
    line = sm.OLS(frame[1].diff()[surprises.index], sm.add_constant(surprises.rename("jobs"))).fit()
    np.testing.assert_allclose(
        table.loc["observed", 1], [line.params["jobs"], *line.conf_int(0.1).loc["jobs"]]
    )
    error = line.bse["jobs"]
    assert abs(table.loc[("fitted", 1), "mean"] - planted) < MOST_ERRORS * error
    assert smoothed.loc[("fitted", 1), "mean"] < planted - MOST_ERRORS * error

    projected = frame.diff().loc[surprises.index].to_numpy() @ np.linalg.pinv(STRIP).T @ STRIP[0]
    assert table.loc[("fitted", 1), "mean"] == pytest.approx(
        stats.linregress(surprises, projected).slope, abs=MOST_ERRORS * error / np.sqrt(4000)
    )
    ax = dtsm.plots.news_responses(pd.concat({"jobs": table}, names=["surprise"]))
    (crosses,) = (each for each in ax.lines if each.get_label() == "Observed")
    np.testing.assert_allclose(crosses.get_ydata(), 100 * table.loc["observed", "mean"])
