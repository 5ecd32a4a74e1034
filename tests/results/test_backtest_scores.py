"""A backtest's scores and portfolios on made-up forecasts, against SciPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from scipy import optimize, stats

import dtsm_jax as dtsm
from tests.by_hand import MONTHS

N_ORIGINS, HORIZONS, MATURITIES = 60, [3, 12], [24, 60]
CELLS = [(horizon, maturity) for horizon in HORIZONS for maturity in MATURITIES]


def made_up(frequency):
    """Return a backtest whose model knows a part of each outcome. The last outcomes lie after the data."""
    rng, step = np.random.default_rng(0), MONTHS[frequency]
    origins = pd.date_range("1990-03-31", periods=N_ORIGINS, freq=f"{step}ME")
    coords = {"origin": origins, "horizon": HORIZONS, "maturity": MATURITIES}

    def normal(mean, sd):
        return xr.DataArray(rng.normal(mean, sd, (N_ORIGINS, 2, 2)), coords)

    is_known = xr.DataArray(np.arange(N_ORIGINS)[::-1, None] * step >= HORIZONS, dims=["origin", "horizon"])
    mean, sd, expected_yield = normal(1, 3), normal(6, 0.3), normal(5, 1)
    realised = (mean + normal(0, 6)).where(is_known)
    forecasts = xr.Dataset(
        {
            "mean": mean,
            "sd": sd,
            "realised": realised,
            "log_density": mean.copy(data=stats.norm.logpdf(realised, mean, sd)),
            "benchmark": normal(0.5, 0.2),
            "benchmark_sd": normal(8, 0.3),
            "safe_yield": normal(4, 1),
            "yield_forecast": expected_yield,
            "random_walk": expected_yield + normal(0, 0.3),
            "realised_yield": (expected_yield + normal(0, 0.5)).where(is_known),
        }
    )
    draws = mean + sd * xr.DataArray(rng.standard_normal(1000), dims="draw")
    panel = dtsm.read_yields(
        dtsm.datasets.mcculloch_kwon(), [3, 12, 60, 120], end="1990", frequency=frequency
    )
    return dtsm.Backtest(forecasts, draws, dtsm.JSZ(panel), {}, None, [])


@pytest.fixture(scope="module", params=MONTHS)
def backtest(request):
    return made_up(request.param)


def completed(backtest, horizon, maturity):
    """Return the forecasts that have an outcome, and how many periods each spans."""
    cell = backtest.forecasts.sel(horizon=horizon, maturity=maturity).to_dataframe().dropna()
    return cell, N_ORIGINS - len(cell)


def p_value(gains, overlap):
    """Test for a positive mean, with statsmodels' Newey-West error and the fixed-b correction."""
    lags = overlap - 1 + 3  # The rule of thumb adds three lags for 28 to 99 observations.
    result = sm.OLS(np.asarray(gains), np.ones(len(gains))).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    share = (lags + 1) / len(gains)
    return stats.t.sf(result.tvalues[0] * np.sqrt(1 - share + share**2 / 3), 1.5 / share)


def test_r2_and_log_score_with_their_p_values(backtest):
    table = backtest.scores(bounds=(-1, 2))
    for key in CELLS:
        cell, overlap = completed(backtest, *key)
        ours, theirs = (cell["realised"] - cell["mean"]) ** 2, (cell["realised"] - cell["benchmark"]) ** 2
        gains = cell["log_density"] - stats.norm.logpdf(
            cell["realised"], cell["benchmark"], cell["benchmark_sd"]
        )
        expected = {
            "r2": 1 - ours.mean() / theirs.mean(),
            "r2_p_value": p_value(theirs - ours, overlap),
            "log_score": gains.mean(),
            "log_score_p_value": p_value(gains, overlap),
            "n_forecasts": len(cell),
        }
        assert table.loc[key, list(expected)].to_dict() == pytest.approx(expected)


@pytest.mark.parametrize("risk_aversion", [1, 5])
def test_the_certainty_equivalent_with_its_p_value(risk_aversion, backtest):
    table, weights = backtest.scores(risk_aversion, (-1, 2)), backtest.weights(risk_aversion, (-1, 2))
    for key in CELLS:
        (cell, overlap), years = completed(backtest, *key), key[0] / 12
        safe = np.exp(cell["safe_yield"] / 100 * years)
        risky = np.exp((cell["safe_yield"] + cell["realised"]) / 100 * years)
        shares = weights.loc[key].loc[cell.index]
        ours, theirs = (safe + shares[name] * (risky - safe) for name in ("model", "benchmark"))
        power = 1 - risk_aversion
        ratio = stats.pmean(ours, power) / stats.pmean(theirs, power)
        gains = stats.boxcox(ours, power) - stats.boxcox(theirs, power)
        assert table.loc[key, "cer"] == pytest.approx(100 * (ratio ** (1 / years) - 1))
        assert table.loc[key, "cer_p_value"] == pytest.approx(p_value(gains, overlap))


def test_yield_scores(backtest):
    table = backtest.yield_scores()
    for key in CELLS:
        cell, overlap = completed(backtest, *key)
        ours, theirs = (cell["realised_yield"] - cell[name] for name in ("yield_forecast", "random_walk"))
        assert table.loc[key].to_dict() == pytest.approx(
            {
                "rmse": np.linalg.norm(ours) / np.sqrt(len(cell)),
                "random_walk_rmse": np.linalg.norm(theirs) / np.sqrt(len(cell)),
                "r2": 1 - ours @ ours / (theirs @ theirs),
                "r2_p_value": p_value(theirs**2 - ours**2, overlap),
                "n_forecasts": len(cell),
            }
        )


@pytest.mark.parametrize(("risk_aversion", "bounds"), [(3, (0, 1)), (3, (-2, 3)), (8, (-2, 3))])
def test_weights_maximise_expected_utility(risk_aversion, bounds, backtest):
    def best(returns, horizon):
        gains = np.exp(returns / 100 * horizon / 12) - 1
        return optimize.minimize_scalar(
            lambda share: -stats.pmean(1 + share * gains, 1 - risk_aversion), bounds=bounds
        ).x

    weights, normal = backtest.weights(risk_aversion, bounds), stats.norm.ppf(np.arange(0.5, 1000) / 1000)
    for (horizon, maturity, origin), found in weights.iloc[::37].iterrows():
        at = {"origin": origin, "horizon": horizon, "maturity": maturity}
        cell = backtest.forecasts.sel(at)
        history = cell["benchmark"].item() + cell["benchmark_sd"].item() * normal
        assert found["model"] == pytest.approx(best(backtest.draws.sel(at).to_numpy(), horizon), abs=1e-4)
        assert found["benchmark"] == pytest.approx(best(history, horizon), abs=1e-4)


def test_an_investor_who_loses_everything_scores_the_worst():
    backtest = made_up("monthly")
    origin = backtest.weights().loc[12, 60]["model"].iloc[:40].idxmax()
    backtest.forecasts["realised"].loc[origin, 12, 60] = -100
    with pytest.warns(UserWarning, match="model's investor loses everything at horizon 12"):
        table = backtest.scores()
    assert table.loc[(12, 60), ["cer", "cer_p_value"]].tolist() == [-100, 1]
