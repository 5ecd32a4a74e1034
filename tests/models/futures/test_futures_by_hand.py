"""The futures model at fixed parameters, with either length of quarter, against NumPy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dtsm_jax as dtsm
from tests import by_hand
from tests.by_hand import PARTS, means, ols, states
from tests.support import MOST_ERRORS

CONTRACTS = [1, 2, 4, 8, 12, 16]
DATES = pd.bdate_range("2000-01-03", periods=700)
PARAMS = {
    "rho": 0.997,
    "sigma": np.array([[0.06, 0, 0], [-0.06, 0.05, 0], [0.04, -0.05, 0.14]]),
    "sigma_e": 0.06,
    "lambda0": np.array([0.1, 0.3, 0.0]),
    "lambda1": np.array([[-0.02, 0, 0], [-0.04, 0, 0], [0, 0.01, 0]]),
}


def contract_parts(draw, contract):
    """In mid-quarter, the first contract's quarter starts in half a quarter."""
    days = round(3 / draw.months)
    start = (contract * days - days // 2) * draw.months
    return draw.parts(start, start + 3)


def loadings(draw):
    return np.array([contract_parts(draw, contract)[0] for contract in CONTRACTS])


def histories(draw, first, n_dates, count, rng):
    """Return rates by date, history and contract."""
    path = [states(np.tile(first, (count, 1)))]
    for _ in range(n_dates - 1):
        path.append(states(path[-1] @ draw.p[1:].T + rng.standard_normal((count, 3)) @ draw.sigma.T))
    exact = np.array(path) @ loadings(draw).T
    return exact + PARAMS["sigma_e"] * rng.standard_normal(exact.shape)


@pytest.fixture(scope="module", params=[91, 63])
def days(request):
    return request.param


@pytest.fixture(scope="module")
def draw(days):
    return by_hand.futures(PARAMS, days)


@pytest.fixture(scope="module")
def rates(draw):
    values = histories(draw, [6.5, -2, 0], len(DATES), 1, np.random.default_rng(0))[:, 0]
    return pd.DataFrame(values, DATES, CONTRACTS)


@pytest.fixture(scope="module")
def point(rates, days):
    return dtsm.Economics(dtsm.FuturesAFNS(dtsm.FuturesPanel(rates), days_per_quarter=days), PARAMS)


@pytest.fixture(scope="module")
def smoothed(draw, rates):
    return by_hand.smoother(draw, loadings(draw), np.full(6, PARAMS["sigma_e"] ** 2), 100 * np.eye(3), rates)


def test_the_likelihood_follows_the_length_of_a_quarter(point, smoothed):
    assert point.model.log_likelihood(PARAMS) == pytest.approx(smoothed.llf_obs.sum(), rel=1e-9)


def test_a_contracts_parts_and_their_volatilities(point, draw, smoothed):
    parts, factors = contract_parts(draw, 8), means(point.factor_paths())
    errors = np.sqrt(np.einsum("iit->ti", smoothed.smoothed_state_cov) / 2000)
    assert np.abs((factors - smoothed.smoothed_state.T) / errors)[::20].max(axis=None) < MOST_ERRORS
    np.testing.assert_allclose(means(point.rate_split(8))[PARTS], states(factors) @ parts.T, atol=1e-9)
    np.testing.assert_allclose(
        point.rate_volatility()["mean"][:, 8][PARTS], np.linalg.norm(parts[:, 1:] @ draw.sigma, axis=1)
    )
    assert point.persistence()["mean"].to_dict() == pytest.approx({"P": draw.largest_root, "Q": 1})


def annual_r2(monthly):
    """Return equation 21's R² for the twelfth contract, and for the mean return of those held a year."""
    components = monthly @ np.linalg.eigh(np.cov(monthly.T))[1][:, -3:]
    returns = monthly[12:, 2:5] - monthly[:-12, 3:6]
    return [ols(each, components[:-12]).rsquared for each in (returns[:, 1], returns.mean(axis=1))]


def test_the_r2_of_futures_returns_in_the_data_and_in_small_samples(point, draw, rates, smoothed):
    table = point.futures_predictability([12], prob=0.5, n_simulations=2000)
    is_month_end = np.r_[np.diff(DATES.month) != 0, False]  # The last date comes before its roll.
    np.testing.assert_allclose(table["mean"][:, "data"], annual_r2(rates[is_month_end].to_numpy()))

    first, rows = smoothed.smoothed_state.mean(axis=1), 21 * np.arange(is_month_end.sum())
    simulated = histories(draw, first, len(DATES), 500, np.random.default_rng(1))[rows]
    r2 = np.array([annual_r2(history) for history in simulated.swapaxes(0, 1)])
    found = table.xs("small_sample", level="source")
    assert (abs(found["mean"] - r2.mean(axis=0)) < MOST_ERRORS * stats.sem(r2) * np.sqrt(1.25)).all()
    inside = ((found["lower"].to_numpy() < r2) & (r2 < found["upper"].to_numpy())).mean(axis=0)
    np.testing.assert_allclose(inside, 0.5, atol=MOST_ERRORS * np.sqrt(0.25 / 500 + 0.25 / 2000))


@pytest.mark.parametrize("days", [63], indirect=True)
def test_small_samples_of_futures_have_measurement_errors(point):
    """Errors that dwarf the factors make a return predictable, since it starts with minus today's error."""
    noisy = dtsm.Economics(point.model, PARAMS | {"sigma_e": 100.0})
    found = noisy.futures_predictability([12], n_simulations=2000)["mean"][:, "small_sample"]
    n_months = np.count_nonzero(np.diff(DATES.month))
    r2 = np.array([annual_r2(each) for each in np.random.default_rng(1).normal(size=(500, n_months, 6))])
    assert (abs(found - r2.mean(axis=0)) < MOST_ERRORS * stats.sem(r2) * np.sqrt(1.25)).all()
