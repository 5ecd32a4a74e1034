"""Every analysis under a lower bound, against plain loops and simulation."""

import numpy as np
import pytest

import dtsm_jax as dtsm
from tests.models.jsz import bound_by_hand as by_hand
from tests.models.jsz.parts import BOUND, made_up_surveys, small_model
from tests.models.jsz.test_bound import POINT

DATE, ROW = "1947-03", 2


class Hand:
    def __init__(self, model):
        self.rate, self.slope, self.mu_q, self.phi_q = by_hand.pricing(POINT, model.weights, model.maturities)
        self.mu, self.phi = self.mu_q + POINT["lambda0"], self.phi_q + POINT["lambda1"]
        self.q, self.p = (
            by_hand.forwards(self.rate, self.slope, *each, POINT["sigma"], 36)
            for each in ((self.mu_q, self.phi_q), (self.mu, self.phi))
        )
        data = model.weights, model.maturities, model.panel.to_frame().to_numpy(), model.lower_bound
        self.states = by_hand.log_likelihood(POINT, *data)[1]

    def paths(self, state, n_steps, count=200_000):
        """Yield simulated factors, in pairs with opposite shocks."""
        rng = np.random.default_rng(0)
        for _ in range(n_steps):
            shocks = rng.standard_normal((count // 2, 2)) @ POINT["sigma"].T
            state = self.mu + state @ self.phi.T + np.r_[shocks, -shocks]
            yield state

    def later(self, state, n_steps, count=40_000):
        return list(self.paths(state, n_steps, count))[-1]

    def yields(self, states, months, loadings=None):
        a, b, s = (each[:months] for each in loadings or self.q)
        return by_hand.yields((a[:, None], b, s[:, None]), np.atleast_2d(states).T, BOUND, [months])[0]


@pytest.fixture(scope="module")
def model():
    return small_model("bound")


@pytest.fixture(scope="module")
def hand(model):
    return Hand(model)


@pytest.fixture(scope="module")
def ours(model):
    return dtsm.Economics(model, POINT)


@pytest.fixture(scope="module")
def early(ours, model):
    """The same, with a last date near the bound."""
    return ours.apply_to(dtsm.read_yields(model.panel, end=DATE))


def test_yields_forwards_and_premia(ours, hand):
    fitted, neutral = ({n: hand.yields(hand.states, n, each) for n in (12, 36)} for each in (hand.q, hand.p))
    np.testing.assert_allclose(ours.term_premium(36)["mean"], fitted[36] - neutral[36], atol=1e-7)
    forward = ours.forward_rates(12, 36)
    np.testing.assert_allclose(
        forward["risk_neutral", "mean"], (36 * neutral[36] - 12 * neutral[12]) / 24, atol=1e-7
    )
    np.testing.assert_allclose(ours.shadow_rate()["mean"], hand.rate + hand.states @ hand.slope, atol=1e-7)
    change = ours.change("1947", "1951", 12).loc[("fitted", "change"), "mean"]
    assert change == pytest.approx(fitted[12][48:60].mean() - fitted[12][:12].mean(), abs=1e-7)
    rates = [hand.yields(each, 1).mean() for each in (hand.states[ROW], *hand.paths(hand.states[ROW], 35))]
    with_convexity = ours.term_premium(36, include_convexity=True)["mean"].iloc[ROW]
    assert with_convexity == pytest.approx(fitted[36][ROW] - np.mean(rates), abs=0.003)


def test_forecasts_and_expected_returns(ours, early, hand):
    later = hand.yields(hand.later(hand.states[ROW], 6), 3)
    table, paths = early.forecast([6], [3]).iloc[0], early.forecast_draws(12, [1, 3, 36])
    assert table["mean"] == pytest.approx(later.mean(), abs=0.005)
    assert table["upper"] == pytest.approx(np.quantile(later, 0.975), abs=0.08)
    assert paths.min() == BOUND
    bought, safe = (hand.yields(hand.states[ROW], n).item() for n in (9, 6))
    exact = (9 * bought - 3 * later.mean()) / 6 - safe
    assert ours.expected_returns(9, 6)["mean"].iloc[ROW] == pytest.approx(exact, abs=0.003)


def test_a_survey_row_is_a_mean_of_expected_yields(model, hand):
    rows = made_up_surveys(model.panel)[:2]
    values = dtsm.Economics(model.replace(surveys=rows), POINT).survey_errors().sort_values("last")["model"]
    means = [hand.yields(each, 3).mean() for each in (hand.states[3], *hand.paths(hand.states[3], 35))]
    np.testing.assert_allclose(values, [np.mean(means[6:9]), np.mean(means)], atol=0.003)


def test_responses_loadings_and_volatilities_depend_on_the_date(ours, hand):
    state, shock = hand.states[ROW], POINT["sigma"][:, 0]
    moved, still = (hand.yields(hand.later(each, 4), 3).mean() for each in (state + shock, state))
    responses = [
        ours.impulse_responses([4], maturities=3, shock="sd", date=date).loc[("level", "3m", 4), "mean"]
        for date in (DATE, None)
    ]
    assert responses[0] == pytest.approx(moved - still, abs=0.002)
    assert responses[1] > responses[0] + 0.01

    slope = (hand.yields(state + np.array([1e-6, 0]), 12) - hand.yields(state, 12)).item() / 1e-6
    assert ours.loadings(12, date=DATE).loc[("level", 12), "mean"] == pytest.approx(slope, rel=1e-4)
    tomorrow = hand.later(state, 1)
    fitted, neutral = (hand.yields(tomorrow, 12, each) for each in (hand.q, hand.p))
    exact = [fitted.std(), neutral.std(), (fitted - neutral).std()]
    np.testing.assert_allclose(ours.forward_volatility(0, 12, date=DATE)["mean"], exact, rtol=0.02)


def test_liftoff_is_the_first_passage(ours, hand):
    rates = (
        hand.rate
        + np.array([np.tile(hand.states[ROW], (20_000, 1)), *hand.paths(hand.states[ROW], 12, 20_000)])
        @ hand.slope
    )
    is_above = rates > BOUND + 1
    months = np.where(is_above.any(axis=0), is_above.argmax(axis=0), np.inf)
    table = ours.liftoff(1, 0.9, horizon=12)
    assert table.iloc[ROW]["beyond_horizon"] == pytest.approx(np.isinf(months).mean(), abs=0.035)
    assert table.iloc[ROW]["mean"] == pytest.approx(np.minimum(months, 12).mean(), abs=0.25)
    assert table.iloc[ROW]["lower"] == pytest.approx(np.quantile(months, 0.05, method="inverted_cdf"), abs=1)
    assert np.isinf(table.iloc[ROW]["upper"])
    assert not table.iloc[-1].any()


def test_a_scenario_is_the_forecast_among_paths_that_come_near(early, hand):
    paths = list(hand.paths(hand.states[ROW], 6, 400_000))
    short = hand.yields(paths[2], 3)
    for value, tolerance in ((0.3, 0), (0.25, 0.1)):
        weights = np.exp(-(((short - value) / (tolerance or 0.005)) ** 2) / 2)
        later = hand.yields(paths[5][weights > 1e-6], 12)
        table = early.scenario({3: {3: value}}, [3, 6], [3, 12], tolerance=tolerance)
        assert table.loc[(6, 12), "mean"] == pytest.approx(
            np.average(later, weights=weights[weights > 1e-6]), abs=0.02
        )
        density = weights.mean() / np.sqrt(2 * np.pi) / (tolerance or 0.005)
        assert table.attrs["log_density"] == pytest.approx(np.log(density), abs=0.06)
    np.testing.assert_allclose(
        early.scenario({3: {3: 0.3}}, [3], [3]).iloc[0, :3].astype(float), 0.3, atol=1e-6
    )
    assert early.scenario(None, 6).equals(early.forecast(6))
    with pytest.raises(dtsm.InputError, match="breaks the lower bound"):
        early.scenario({3: {3: 0.1}})
    with pytest.raises(dtsm.InputError, match="No path meets"):
        early.scenario({3: {3: 3.0}, 6: {3: 0.5}})


@pytest.mark.parametrize(
    "name",
    [
        "return_predictability",
        "campbell_shiller",
        "changes_over_time",
        "rate_volatility",
        "change_on",
        "news_responses",
    ],
)
def test_linear_analyses_refuse(name, ours):
    with pytest.raises(dtsm.InputError, match="under a lower bound they are not"):
        getattr(ours, name)(*["1950-01"] * (name in ("change_on", "news_responses")))
