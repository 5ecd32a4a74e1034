"""The tables of a fit, a comparison and a study on made-up draws, against counting and NumPy's quantiles."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dtsm_jax as dtsm
from tests import by_hand
from tests.by_hand import band, states
from tests.support import highest_r_hat, mean_and_error, worst_ess

CHAINS, DRAWS = 4, 60
COUNTS = {(1, 4, 8, 12): 130, (4, 7, 8, 12): 80, (4, 8, 12): 30}
"""How many draws each model has."""
FACTS = {"log_evidence": 123.456, "log_evidence_se": 0.078, "pareto_k": 0.39}
DIMS = {
    "k_inf": (),
    "phi_q": ("root",),
    "sigma": ("factor", "shock"),
    "sigma_e": (),
    "lambda0": ("risk",),
    "lambda1": ("risk", "driver"),
    "gamma": ("element",),
}


@pytest.fixture(scope="module")
def params():
    rng, centre = np.random.default_rng(0), by_hand.jsz_params(3)
    models = [free for free, count in COUNTS.items() for _ in range(count)]
    draws = []
    for index in rng.permutation(len(models)):
        gamma = np.isin(np.arange(1, 13), models[index])
        draw = {name: value * rng.uniform(0.8, 1.2, np.shape(value)) for name, value in centre.items()}
        draw["phi_q"] = centre["phi_q"] + rng.uniform(-0.005, 0.005, 3)
        draw["lambda0"] *= gamma[:3]
        draw["lambda1"] *= gamma[3:].reshape(3, 3).T
        draws.append(draw | {"gamma": gamma.astype(np.int8)})
    return draws


def stacked(params, name):
    return np.array([draw[name] for draw in params])


@pytest.fixture(scope="module")
def made_up(model, params):
    posterior = xr.Dataset(
        {
            name: (("chain", "draw", *dims), np.array(np.split(stacked(params, name), CHAINS)))
            for name, dims in DIMS.items()
        },
        {dim: list(model.factor_names) for dim in ("factor", "shock", "risk", "driver")}
        | {"chain": range(CHAINS), "draw": range(DRAWS), "root": [1, 2, 3], "element": range(1, 13)},
    )
    rates = np.linspace(0, 1, CHAINS * DRAWS).reshape(CHAINS, DRAWS)
    sample_stats = xr.Dataset(
        {
            "acceptance_rate_sigma": (("chain", "draw"), rates),
            "acceptance_rate_roots": (("chain", "draw"), np.minimum(rates, 0.5)),
        }
    )
    settings = {"sampler": "gvs", "chains": CHAINS, "draws": DRAWS, "warmup": 0, "seed": 0}
    return dtsm.Fit(model, posterior, sample_stats, settings, FACTS)


@pytest.fixture(scope="module")
def draws(model, params):
    return [by_hand.jsz(model, each) for each in params]


@pytest.fixture(scope="module")
def premia(model, draws):
    """The ten-year premium by draw and date."""
    return np.array([draw.parts(0, 120)[2] for draw in draws]) @ states(model.factors).T


def test_bands_by_date_are_quantiles_of_each_draws_rate(made_up, premia):
    np.testing.assert_allclose(made_up.term_premium(120, 0.8), band(premia, 0.8), atol=1e-8)
    years = made_up.model.panel.dates.year
    change = premia[:, years == 1980].mean(axis=1) - premia[:, years == 1960].mean(axis=1)
    table = made_up.change("1960", "1980", prob=0.5)
    np.testing.assert_allclose(table.loc["term_premium", "change"], band(change, 0.5))


def test_bands_of_dynamics_and_returns(made_up, draws):
    np.testing.assert_allclose(
        made_up.persistence(0.6).loc["P"], band([draw.largest_root for draw in draws], 0.6)
    )
    volatilities = [np.linalg.norm(draw.parts(12, 36)[:, 1:] @ draw.sigma, axis=1) for draw in draws]
    np.testing.assert_allclose(made_up.forward_volatility(12, 36, 0.6), band(volatilities, 0.6))
    returns = [draw.excess_return(36, 12)[0] for draw in draws] @ states(made_up.model.factors).T
    np.testing.assert_allclose(made_up.expected_returns(36, 12, 0.6), band(returns, 0.6), atol=1e-8)


def test_a_forecasts_mean_is_over_all_draws(made_up, draws):
    last = states(made_up.model.factors)[-1]
    expected = np.mean([draw.rate(0, 24) @ draw.ahead(6)[0] @ last for draw in draws])
    assert made_up.forecast([6], [24])["mean"].item() == pytest.approx(expected)


def test_given_keeps_the_draws_of_one_model(made_up, params, premia):
    is_in = stacked(params, "gamma")[:, 0] == 1
    np.testing.assert_allclose(made_up.given("{1,4,8,12}").term_premium(), band(premia[is_in]), atol=1e-8)


def test_the_table_of_parameters(made_up, params):
    table = made_up.parameters(0.9)
    for name, values in {
        "phi_q[2]": stacked(params, "phi_q")[:, 1],
        "sigma[curvature, level]": stacked(params, "sigma")[:, 2, 0],
        "lambda1[level, slope]": stacked(params, "lambda1")[:, 0, 1],
    }.items():
        row = table.loc[name, ["mean", "lower", "upper", "sd"]]
        np.testing.assert_allclose(row, [*band(values, 0.9), stats.tstd(values)])
    assert "sigma[level, slope]" not in table.index


def test_a_risk_prices_size_is_over_the_draws_that_include_it(made_up, params):
    table, effects = made_up.risk_prices(0.9), stacked(params, "lambda1")[:, 0, 1]
    np.testing.assert_allclose(table["probability"] * 240, [130, 0, 0, 240, 0, 0, 80, 240, 0, 0, 0, 240])
    sizes = table[["mean", "lower", "upper"]]
    np.testing.assert_allclose(sizes.loc[7], band(effects[effects != 0], 0.9))
    np.testing.assert_array_equal(sizes.loc[5], 0)
    assert table.loc[7, "meaning"] == "effect of slope on the price of level risk"


def test_model_probabilities_are_shares_of_draws(made_up, params):
    table, counts = made_up.model_probabilities(), np.array(list(COUNTS.values()))
    assert table["free"].tolist() == list(COUNTS)
    np.testing.assert_allclose(table["probability"], counts / 240)
    np.testing.assert_allclose(table["odds"], 130 / counts)
    batch_means = stacked(params, "gamma")[:, 0].reshape(40, -1).mean(axis=1)
    assert table.loc["{1,4,8,12}", "mcse"] == pytest.approx(stats.sem(batch_means))


def test_model_sizes_and_hypotheses_are_shares_of_draws(made_up):
    sizes = made_up.model_sizes()
    np.testing.assert_allclose(sizes["prior"], stats.binom.pmf(range(13), 12, 0.5))
    np.testing.assert_allclose(sizes["posterior"] * 240, [0, 0, 0, 30, 210, *[0] * 8])
    table = made_up.hypotheses(at_most=3)
    for name, (prior, count) in {
        "at most 3 risk prices are free": (stats.binom.cdf(3, 12, 0.5), 30),
        "slope drives the price of level risk": (1 / 2, 80),
        "level drives the price of slope risk": (1 / 2, 0),
        "slope risk is priced": (15 / 16, 240),
        "some risk price varies": (511 / 512, 240),
    }.items():
        assert table.loc[name, ["prior", "posterior"]].tolist() == pytest.approx([prior, count / 240])


def test_acceptance_rates_are_means_by_block(made_up):
    assert made_up.acceptance_rates().to_dict() == pytest.approx({"sigma": 0.5, "roots": 0.375}, abs=1e-3)


def test_monte_carlo_errors_of_probabilities_are_arvizs(made_up, params):
    gamma = stacked(params, "gamma").reshape(CHAINS, DRAWS, -1)
    np.testing.assert_allclose(made_up.risk_prices()["mcse"], mean_and_error(gamma)[1])
    error = mean_and_error(gamma.sum(axis=-1) == 3)[1]
    assert made_up.model_sizes().loc[3, "mcse"] == pytest.approx(error)
    assert made_up.hypotheses(3).loc["at most 3 risk prices are free", "mcse"] == pytest.approx(error)


def test_a_parameters_mixing_is_in_its_own_row(made_up, params):
    chains = stacked(params, "sigma")[:, 2, 1].reshape(CHAINS, DRAWS)
    name, data = "sigma[curvature, slope]", xr.Dataset({"x": (("chain", "draw"), chains)})
    assert made_up.parameters().loc[name, ["r_hat", "ess_bulk"]].tolist() == pytest.approx(
        [float(az.rhat(data)["x"]), float(az.ess(data)["x"])]
    )
    covariances = sum(np.correlate(chain, chain, "full") for chain in chains - chains.mean())
    nearest = covariances[DRAWS - 8 : DRAWS + 7] / covariances[DRAWS - 1]
    lags = np.abs(np.arange(-7, 8)) / 8
    parzen = 2 * (1 - lags) ** 3 - np.maximum(1 - 2 * lags, 0) ** 3
    assert made_up.inefficiency_factors(8)[name] == pytest.approx(parzen @ nearest)


def test_one_sticky_parameter_is_enough_for_a_warning(made_up, params):
    rng, shape = np.random.default_rng(1), (CHAINS, 1000)
    rows, few = rng.integers(len(params), size=shape), made_up.idata["posterior"]
    posterior = xr.Dataset(
        {name: (few[name].dims, stacked(params, name)[rows]) for name in DIMS},
        {dim: few[dim].to_numpy() for dims in DIMS.values() for dim in dims}
        | {"chain": range(CHAINS), "draw": range(1000)},
    )
    posterior["k_inf"][:] = rng.normal(0.03, 0.001, (CHAINS, 50)).repeat(20, axis=1)
    fit = dtsm.Fit(made_up.model, posterior, posterior[["chain", "draw"]], made_up.settings, {})
    assert fit.parameters()["ess_bulk"].drop("k_inf").min() > 400 > worst_ess(fit)
    assert f"effective sample size is {worst_ess(fit):.0f} for k_inf" in " ".join(fit.warnings)


def test_the_summarys_sentences_hold_the_right_numbers(made_up, draws, premia):
    text, last = " ".join(str(made_up.summary(0.8)).split()), states(made_up.model.factors)[-1]
    fitted, neutral, _ = np.mean([draw.parts(0, 120) @ last for draw in draws], axis=0)
    mean, lower, upper = band(premia[:, -1], 0.8)
    for words in (
        f"term premium was {mean:.2f}%",
        f"80% band from {lower:.2f} to {upper:.2f}",
        f"fitted yield was {fitted:.2f}%",
        f"risk-neutral yield {neutral:.2f}%",
        f"highest R-hat is {highest_r_hat(made_up):.3f}",
        f"lowest effective sample size {worst_ess(made_up):.0f}",
        "log evidence is 123.456, with standard error 0.078",
        "Pareto-k is 0.39",
    ):
        assert words in text


def test_a_batchs_table_has_each_fits_worst_diagnostics_and_last_premium(made_up, premia):
    row = dtsm.Fits([made_up], {}, None).table().loc[0]
    assert row[["r_hat", "ess", "pareto_k", "log_evidence"]].tolist() == pytest.approx(
        [highest_r_hat(made_up), worst_ess(made_up), 0.39, 123.456]
    )
    assert row[["term_premium", "lower", "upper"]].tolist() == pytest.approx(band(premia[:, -1]))
    assert row[["best_model", "maturity", "converged"]].tolist() == ["{1,4,8,12}", 120, False]


@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
def test_prior_sensitivity_counts_the_draws_at_each_g(model):
    settings = {"draws": 200, "progress": False}
    gamma = dtsm.fit(model.replace(g=30), **settings).idata["posterior"]["gamma"].to_numpy().reshape(-1, 12)
    shares, sizes = np.unique(gamma, axis=0, return_counts=True)[1] / len(gamma), gamma.sum(axis=1)
    expected = {
        "probability": shares.max(),
        "at_least_1_percent": (shares >= 0.01).sum(),
        "visited": len(shares),
        "mean_free": sizes.mean(),
        "at_most": (sizes <= 4).mean(),
    }
    row = dtsm.prior_sensitivity(model, [30], at_most=4, **settings).loc[30]
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_a_comparison_passes_on_the_maturity_and_the_band(made_up, draws):
    premia = np.array([draw.parts(0, 36)[2] for draw in draws]) @ states(made_up.model.factors).T
    found = dtsm.compare({"a": made_up}).term_premium(36, 0.5)["a"]
    np.testing.assert_allclose(found, band(premia, 0.5), atol=1e-8)


def test_a_comparison_holds_each_fits_own_numbers(model, params, draws, premia):
    both = dtsm.compare({name: dtsm.Economics(model, params[row]) for row, name in enumerate("ab")})
    for row, name in enumerate("ab"):
        draw = draws[row]
        np.testing.assert_allclose(both.term_premium()[name, "mean"], premia[row], atol=1e-8)
        assert both.persistence().loc[(name, "P"), "mean"] == pytest.approx(draw.largest_root)
        change = both.change("1952-01", "1952-03").loc[(name, "term_premium", "change"), "mean"]
        assert change == pytest.approx(premia[row, 2] - premia[row, 0])
        volatilities = np.linalg.norm(draw.parts(60, 120)[:, 1:] @ draw.sigma, axis=1)
        np.testing.assert_allclose(both.forward_volatility().loc[name, "mean"], volatilities)
        assert "{0:.2f} [{0:.2f}, {0:.2f}]".format(volatilities[1]) in str(both.summary())
        expected, surprise = draw.excess_return(24, 12)
        odds = expected[1:] @ draw.long_run_covariance @ expected[1:] / surprise**2
        table = both.return_predictability([24], n_simulations=2)
        assert table.loc[(name, 24, "population"), "mean"] == pytest.approx(odds / (1 + odds))


def test_a_studys_tables_average_over_samples():
    estimates = pd.DataFrame.from_dict(
        {
            ("auto", 0, 1): [0.3, 0.1, 0.5, 1.0, 0.3],
            ("auto", 0, 2): [-0.2, -0.3, -0.1, 0.6, np.nan],
            ("auto", 0, "root"): [0.90, 0.85, 0.94, np.nan, np.nan],
            ("auto", 1, 1): [0.1, 0.0, 0.4, 0.5, 0.2],
            ("auto", 1, 2): [-0.4, -0.6, -0.2, 0.2, 0.0],
            ("auto", 1, "root"): [0.96, 0.93, 0.99, np.nan, np.nan],
        },
        "index",
        columns=["mean", "lower", "upper", "inclusion", "given_true_model"],
    )
    estimates.index = pd.MultiIndex.from_tuples(estimates.index, names=["estimator", "sample", "quantity"])
    index = pd.MultiIndex.from_product([["auto"], [0, 1]], names=["estimator", "sample"])
    samples = pd.DataFrame({"chosen": [0, 1], "probability": [0.1, 0.7], "converged": [1, 1]}, index)
    study = dtsm.Study(pd.Series({1: 0.25, 2: 0.0, "root": 0.95}), estimates, samples)

    prices = study.risk_prices()
    assert prices.loc["truth", "value"].tolist() == [0.25, 0]
    np.testing.assert_allclose(
        prices.loc["auto"].loc[["mean", "inclusion", "significant", "given_true_model"]].astype(float),
        [[0.2, -0.3], [0.75, 0.4], [0.5, 1], [0.25, 0]],
    )
    np.testing.assert_allclose(study.model_recovery().loc["auto"], [0.5, 0.4, 1])
    np.testing.assert_allclose(study.dynamics().loc["auto", "root"], [0.95, 0.93, 0.5])


def test_calibration_fails_ranks_that_are_not_uniform():
    """Anderson and Darling (1952) give 0.461 as the 5% point of the Cramér-von Mises statistic."""
    even = (np.arange(400) + 0.5) / 400
    squeezed = 0.5 + (even - 0.5) * (1 - np.sqrt(12 * 0.461 / 400))
    borderline = dtsm.Calibration(pd.DataFrame({"even": even, "squeezed": squeezed}))
    assert borderline.p_values().tolist() == pytest.approx([1, 0.05], abs=0.001)
    assert borderline.passed
    assert not dtsm.Calibration(pd.DataFrame({"even": even, "skewed": even**1.5})).passed
