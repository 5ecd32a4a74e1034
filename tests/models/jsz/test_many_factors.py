"""JSZ with four and five factors, and AFNS with macro factors, on embedded and simulated data."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg, special, stats

import dtsm_jax as dtsm
from dtsm_jax.models.jsz import auto
from dtsm_jax.models.jsz.posterior import collapsed_density
from dtsm_jax.support.batching import take
from tests import by_hand
from tests.by_hand import PARTS, means, states
from tests.support import MOST_ERRORS

AFNS_PARAMS = {
    "transition": 0.88 * np.eye(5) + 0.03 * np.eye(5, k=3) - 0.02 * np.eye(5, k=-3) + 0.02 * np.eye(5, k=1),
    "kappa": 0.07,
    "lambda0": np.array([-0.17, -0.07, -0.024]),
    "shock_sd": np.array([0.24, 0.3, 0.5, 0.3, 0.6]),
    "shock_corr": 0.7 * np.eye(5) + 0.3,
    "sigma_e": np.linspace(0.04, 0.06, 5),
}


@pytest.fixture(scope="module", params=[4, 5])
def jsz(request, panel):
    return dtsm.JSZ(panel, request.param)


def with_macro(frequency):
    """Return AFNS with two made-up macro series, one of which has gaps."""
    yields = dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), [3, 12, 36, 60, 120], "1981", "1990", frequency)
    values = 3 + np.random.default_rng(0).normal(0, 0.4, (len(yields), 2)).cumsum(axis=0)
    values[[4, 20], 1] = np.nan
    return dtsm.AFNS(yields, pd.DataFrame(values, yields.dates, ["inflation", "growth"]))


def test_the_likelihood_of_four_and_five_factors(jsz):
    params, yields = by_hand.jsz_params(jsz.n_factors), jsz.panel.to_frame().to_numpy()
    errors = yields[0] - by_hand.jsz(jsz, params).yields(jsz.maturities) @ np.r_[1, jsz.weights @ yields[0]]
    first = stats.norm.logpdf(errors @ linalg.null_space(jsz.weights), 0, params["sigma_e"]).sum()
    later = by_hand.jsz_log_densities(jsz, params, yields).sum()
    assert jsz.log_likelihood(params) == pytest.approx(first + later, rel=1e-8)


def test_the_term_premium_of_four_and_five_factors(jsz):
    params = by_hand.jsz_params(jsz.n_factors)
    expected = states(jsz.factors) @ by_hand.jsz(jsz, params).parts(0, 120).T
    np.testing.assert_allclose(means(dtsm.Economics(jsz, params).decomposition())[PARTS], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("n_factors", "n_maturities"), [(1, 2), (2, 20), (4, 7), (5, 7), (2, 21)])
def test_a_draws_own_loop_gives_the_density_of_a_plain_batch(n_factors, n_maturities, float64):
    """Up to 20 maturities share padded code in one piece. That must compile for every number of factors."""
    months = np.linspace(12, 120, n_maturities).astype(int)
    walks = np.random.default_rng(0).normal(0, 0.2, (80, 5)).cumsum(axis=0)
    yields = 5 + walks @ np.exp(-np.outer([0, 0.01, 0.03, 0.06, 0.1], months))
    yields += np.random.default_rng(1).normal(0, 0.01, yields.shape)
    spec = dtsm.JSZ(
        pd.DataFrame(yields, pd.date_range("2000", periods=80, freq="ME"), months),
        n_factors,
        maturities=months,
    ).spec
    target, rng = auto.collapsed_target(spec), np.random.default_rng(2)
    shape = 8, len(target.models.is_open)
    rows = (
        np.tile(target.start, (8, 1)) * rng.uniform(0.99, 1.01, (8, 1)),
        rng.random(shape) < 0.5,
        rng.normal(size=shape),
    )
    smooth, factor, draw = jax.jit(jax.vmap(collapsed_density, (None, 0, 0, 0)))(spec.posterior(), *rows)
    log_density, found = target.weigh(*rows)
    np.testing.assert_allclose(log_density, smooth + jax.numpy.log(factor), rtol=1e-7)
    np.testing.assert_allclose(found.prices, draw.prices, rtol=1e-4, atol=1e-7)
    assert np.isfinite(spec.affine_models(take(spec.unrestricted.params, None)).sigma).all()


def test_as_many_maturities_as_dates_are_not_called_collinear():
    yields = np.random.default_rng(0).normal(5, 0.3, (20, 20))
    frame = pd.DataFrame(yields, pd.date_range("2000-01", periods=20, freq="ME"), range(6, 126, 6))
    assert len(dtsm.JSZ(dtsm.YieldPanel(frame)).maturities) == 20


def test_each_factor_needs_four_more_dates(jsz):
    fewest, frame = {4: 24, 5: 28}[jsz.n_factors], jsz.panel.to_frame()
    assert len(dtsm.JSZ(frame[-fewest:], jsz.n_factors).panel) == fewest
    with pytest.raises(dtsm.InputError, match=f"at least {fewest} complete dates"):
        dtsm.JSZ(frame[1 - fewest :], jsz.n_factors)


@pytest.mark.parametrize("frequency", by_hand.MONTHS)
def test_the_likelihood_with_macro_factors(frequency):
    model = with_macro(frequency)
    theirs = by_hand.afns_smoother(model, AFNS_PARAMS, model.panel.to_frame(), model.macro)
    assert model.log_likelihood(AFNS_PARAMS) == pytest.approx(theirs.llf_obs.sum(), rel=1e-9)


def test_macro_factors_move_expectations_and_not_prices():
    model = with_macro("quarterly")
    point, draw = dtsm.Economics(model, AFNS_PARAMS), by_hand.afns(model, AFNS_PARAMS)
    smoothed = by_hand.afns_smoother(model, AFNS_PARAMS, model.panel.to_frame(), model.macro)
    parts, table = draw.parts(0, 60), point.decomposition(60, prob=0.8)
    assert not parts[0, 4:].any()
    assert parts[1, 4:].all()
    mean = states(smoothed.smoothed_state.T) @ parts.T
    sd = np.sqrt(np.einsum("pi,ijt,pj->tp", parts[:, 1:], smoothed.smoothed_state_cov, parts[:, 1:]))
    assert np.abs((means(table)[PARTS] - mean) / sd).max(axis=None) < MOST_ERRORS / np.sqrt(2000)
    above = stats.norm.sf(table.xs("upper", axis=1, level=1)[PARTS], mean, sd)
    assert np.abs(above - 0.1).max() < MOST_ERRORS * np.sqrt(0.1 * 0.9 / 2000)

    noisy, exact = (point.forecast_draws([3], measurement_errors=flag)[:, 0] for flag in (True, False))
    np.testing.assert_allclose(
        (noisy - exact).std("draw"), AFNS_PARAMS["sigma_e"], rtol=MOST_ERRORS / np.sqrt(2 * 4000)
    )


def test_returns_are_regressed_on_the_means_of_latent_factors():
    model = with_macro("quarterly")
    point, frame = dtsm.Economics(model, AFNS_PARAMS), model.panel.to_frame()
    factors = means(point.factor_paths()).to_numpy()
    sold = states(factors[4:]) @ by_hand.afns(model, AFNS_PARAMS).rate(0, 48)
    expected = by_hand.ols(5 * frame[60][:-4] - 4 * sold - frame[12][:-4], factors[:-4]).rsquared
    table = point.return_predictability([60], n_simulations=2)
    assert table.loc[(60, "data"), "mean"] == pytest.approx(expected)


def test_simulated_macro_series_are_centred_on_the_datas_means():
    model, count = with_macro("quarterly"), 900
    macro, draw = model.simulate(AFNS_PARAMS, count, with_macro=True)[1], by_hand.afns(model, AFNS_PARAMS)
    long_run = np.linalg.solve(np.eye(5) - AFNS_PARAMS["transition"], draw.sigma)
    errors = np.linalg.norm(long_run[3:], axis=1) / np.sqrt(count)
    assert (abs(macro.mean() - model.macro.mean()) < MOST_ERRORS * errors).all()


def test_predictive_yields_know_only_the_dates_before():
    model, count = with_macro("quarterly"), 500
    posterior = xr.Dataset(
        {
            name: xr.DataArray(value, dims=[f"{name}_{axis}" for axis in range(np.ndim(value))])
            for name, value in AFNS_PARAMS.items()
        }
    ).expand_dims(chain=[0], draw=range(count))
    idata = dtsm.Fit(model, posterior, posterior[["chain", "draw"]], {}, {}).to_idata(
        posterior_predictive=True
    )
    theirs = by_hand.afns_smoother(model, AFNS_PARAMS, model.panel.to_frame(), model.macro)
    loadings = by_hand.afns(model, AFNS_PARAMS).yields(model.maturities)
    mean, slopes = states(theirs.predicted_state.T[:-1]) @ loadings.T, loadings[:, 1:]
    variances = np.einsum("mi,ijt,mj->tm", slopes, theirs.predicted_state_cov[..., :-1], slopes)
    drawn = idata["posterior_predictive"]["yields"].to_numpy()[0]
    scores = (drawn - mean) / np.sqrt(variances + AFNS_PARAMS["sigma_e"] ** 2)
    assert np.abs(scores.mean(axis=0)).max() < MOST_ERRORS / np.sqrt(count)
    assert np.abs(scores.var(axis=(0, 1)) - 1).max() < MOST_ERRORS * np.sqrt(2 / scores[..., 0].size)


def assert_recovers(fit, truth):
    assert fit.converged
    for name, value in truth.items():
        draws = fit.idata["posterior"][name].to_numpy()
        distance = np.abs(draws.mean(axis=(0, 1)) - value)
        assert (distance <= MOST_ERRORS * draws.std(axis=(0, 1)) + 1e-9).all(), name


@pytest.mark.slow
def test_a_fit_recovers_four_and_five_factors(jsz):
    truth = by_hand.jsz_params(jsz.n_factors) | {"sigma_e": 0.02}
    model = jsz.replace(panel=jsz.simulate(truth, 600), weights=jsz.weights, restrictions="none")
    assert_recovers(dtsm.fit(model, draws=2000, progress=False), truth)


@pytest.mark.slow
def test_a_fit_recovers_macro_factors_and_predicts_the_next_yields():
    yields, macro = with_macro("monthly").simulate(AFNS_PARAMS, 201, with_macro=True)
    frame = yields.to_frame()
    trained = dtsm.AFNS(dtsm.YieldPanel(frame[:-1]), macro)
    fit = dtsm.fit(trained, draws=2000, progress=False)
    assert_recovers(fit, AFNS_PARAMS)

    posterior = fit.idata["posterior"].isel(draw=slice(None, None, 20)).stack(sample=["chain", "draw"])
    unseen = macro[:-1].reindex(macro.index)
    densities = []
    for index in range(posterior.sizes["sample"]):
        params = {name: posterior[name].isel(sample=index).to_numpy() for name in AFNS_PARAMS}
        densities.append(by_hand.afns_smoother(trained, params, frame, unseen).llf_obs[-1])
    expected = special.logsumexp(densities) - np.log(len(densities))
    error = stats.sem(np.exp(densities - expected))
    table = dtsm.predictive_densities(dtsm.AFNS(yields, macro), frame.index[-2], draws=2000, progress=False)
    assert abs(table["log_density"].item() - expected) < MOST_ERRORS * np.sqrt(2) * error
