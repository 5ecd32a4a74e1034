"""A sequential state's tables and a backtest's forecasts, as weighted sums over the saved particles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import dtsm_jax as dtsm
from tests import by_hand

OPTIONS = {"train_end": "1977-12", "particles": 1000, "progress": False}
ORIGIN = "1978-03-31"


@pytest.fixture(scope="module")
def frame():
    return dtsm.datasets.mcculloch_kwon().to_frame().loc["1968":"1978-09"]


def build(frame):
    return dtsm.JSZ(dtsm.YieldPanel(frame), maturities=[1, 3, 6, 12, 36, 60, 120])


@pytest.fixture(scope="module")
def state(frame):
    return dtsm.sequential(build(frame[:ORIGIN]), **OPTIONS)


@pytest.fixture(scope="module")
def particles(state, tmp_path_factory):
    state.save(path := tmp_path_factory.mktemp("state") / "state.nc")
    return xr.load_dataset(path, group="particles", engine="h5netcdf")


@pytest.fixture(scope="module")
def weights(particles):
    weights = special.softmax(particles["log_weight"].to_numpy())
    assert weights.max() > 1.5 * weights.min()
    return weights


@pytest.fixture(scope="module")
def params(particles):
    arrays = {name: values.to_numpy() for name, values in particles.items()}
    return [{name: values[row] for name, values in arrays.items()} for row in range(OPTIONS["particles"])]


@pytest.fixture(scope="module")
def draws(state, params):
    return [by_hand.jsz(state.model, each) for each in params]


@pytest.fixture(scope="module")
def today(state):
    return by_hand.states(state.model.factors)[-1]


def test_a_states_tables_are_weighted_over_particles(state, particles, weights, draws, today):
    for table, values in [
        (state.term_premium(36), [draw.parts(0, 36)[2] @ today for draw in draws]),
        (state.persistence(), [draw.largest_root for draw in draws]),
        (state.parameters()["lambda1[level, slope]"], particles["lambda1"][:, 0, 1]),
        (state.parameters()["phi_q[2]"], particles["phi_q"][:, 1]),
    ]:
        ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(table.loc[ORIGIN], [np.dot(weights, values), *ends], atol=1e-6)
    np.testing.assert_allclose(state.inclusion_probabilities().loc[ORIGIN], weights @ particles["gamma"].data)
    assert state.history.loc[ORIGIN, "ess"] == pytest.approx(1 / (weights @ weights))


def test_the_next_dates_predictive_density(state, frame, params, weights):
    pair = frame.loc[ORIGIN:, state.model.maturities].to_numpy()[:2]
    densities = [by_hand.jsz_log_densities(state.model, each, pair) for each in params]
    history = state.update(frame[:"1978-04"], progress=False).history
    assert history["n_moves"].iloc[-1] == 0  # With moves, it would hold only up to Monte Carlo error.
    assert history["log_predictive"].iloc[-1] == pytest.approx(special.logsumexp(densities, b=weights))
    np.testing.assert_allclose(history["log_evidence"], history["log_predictive"].cumsum())


def test_a_backtests_forecast_is_a_mixture_of_normals(frame, draws, weights, today):
    found = dtsm.backtest(build(frame), horizons=[1, 6], maturities=[5, 11], interpolate=True, **OPTIONS)
    loadings, sds = map(np.array, zip(*(draw.excess_return(11, 6) for draw in draws), strict=True))
    expected = loadings @ today
    returns = (11 * frame[11] - 5 * frame[5].shift(-6)) / 6 - frame[6]
    at_sale = [draw.rate(0, 5) @ draw.ahead(6)[0] @ today for draw in draws]
    cell = found.forecasts.sel(origin=pd.Timestamp(ORIGIN), horizon=6, maturity=5)
    assert {name: value.item() for name, value in cell.items()} == pytest.approx(
        {
            "mean": weights @ expected,
            "sd": np.sqrt(weights @ (sds**2 + expected**2) - (weights @ expected) ** 2),
            "realised": returns[ORIGIN],
            "log_density": np.log(weights @ stats.norm.pdf(returns[ORIGIN], expected, sds)),
            "benchmark": returns[:"1977-09"].mean(),
            "benchmark_sd": returns[:"1977-09"].std(),
            "safe_yield": frame.loc[ORIGIN, 6],
            "yield_forecast": weights @ at_sale,
            "random_walk": frame.loc[ORIGIN, 5],
            "realised_yield": frame.loc["1978-09-30", 5],
        },
        rel=1e-5,
    )
