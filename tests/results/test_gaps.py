"""Where yields skip periods, the next row is not the next period."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import dtsm_jax as dtsm
from tests.support import MOST_ERRORS, shared_path


@pytest.fixture(scope="module")
def point(model):
    return dtsm.Economics(model, dtsm.maximum_likelihood(model).params)


@pytest.fixture(scope="module")
def blanked(panel):
    frame = panel.to_frame()
    frame["1970":"1973"] = np.nan
    return frame


def ols(outcome, regressors):
    return sm.OLS(outcome, sm.add_constant(regressors), missing="drop").fit()


def test_regressions_pair_dates_by_the_calendar(point, blanked):
    applied = point.apply_to(blanked.dropna())
    change, spread = blanked[6].shift(-6) - blanked[12], blanked[12] - blanked[6]
    row = applied.campbell_shiller([12], 6, n_simulations=2).loc[12, "data"]
    assert row["mean"] == pytest.approx(ols(change, spread).params.iloc[1])
    assert row["note"] == "Leaves out 54 returns that start or end in a gap."
    row = applied.return_predictability([12], 6, n_simulations=2).loc[12, "data"]
    assert row["mean"] == pytest.approx(ols(spread - change, point.model.factors).rsquared)


def test_small_samples_have_the_same_gaps(point, panel):
    """Two stretches of 20 months are as few returns as they seem, however far apart."""
    frame = panel.to_frame()
    few, every = (
        each.return_predictability([12], 6, n_simulations=200).loc[12, "small_sample"]
        for each in (point.apply_to(pd.concat([frame[:20], frame[-20:]])), point)
    )
    assert few["mean"] - every["mean"] > MOST_ERRORS * np.hypot(few["sd"], every["sd"]) / np.sqrt(200)
    with pytest.raises(dtsm.InputError, match="only 4 of them"):
        point.apply_to(pd.concat([frame[:8], frame[-8:]])).campbell_shiller([12], 6)


@pytest.mark.filterwarnings("ignore:Left out 48 dates")
@pytest.mark.parametrize("keeps_rows", [False, True])
def test_a_change_is_over_one_period(keeps_rows, point, blanked):
    applied = point.apply_to(dtsm.YieldPanel(blanked if keeps_rows else blanked.dropna()))
    with pytest.raises(dtsm.InputError, match="gap in the data"):
        applied.change_on("1974-01-31")
    pd.testing.assert_frame_equal(applied.change_on("1974-02"), point.change_on("1974-02"))
    pd.testing.assert_frame_equal(
        applied.changes_over_time().dropna(), point.changes_over_time()[blanked.diff()[1][1:].notna()]
    )
    np.testing.assert_allclose(applied.rate_volatility().loc["observed", "mean"], blanked.diff().std())


def test_news_needs_the_day_before(point, panel):
    daily = panel.to_frame()[:200].set_axis(pd.bdate_range("2000-01-03", periods=200))
    surprises = pd.Series(np.random.default_rng(0).standard_normal(200), daily.index, name="jobs")[10::10]
    daily.iloc[49, 0] = np.nan
    with pytest.warns(UserWarning, match="Left out"):
        table = point.apply_to(dtsm.YieldPanel(daily, "daily")).news_responses(surprises)
    assert table.attrs["unmatched"] == [f"{daily.index[50]:%Y-%m-%d}"]
    with pytest.raises(dtsm.InputError, match="needs daily rates"):
        point.apply_to(dtsm.YieldPanel(daily[::5], "daily")).news_responses(surprises)


def test_the_two_year_slope_on_liu_wu_without_four_years(point):
    yields = dtsm.read_yields(shared_path("data", "liu_wu_monthly.csv"), start="1990", end="2007").to_frame()
    applied = point.apply_to(yields.drop(yields["1998":"2001"].index))
    slope = applied.campbell_shiller([24], n_simulations=2).loc[(24, "data"), "mean"]
    assert slope == pytest.approx(-0.733, abs=5e-4)
