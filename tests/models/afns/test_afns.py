"""The AFNS model, its samplers and its results."""

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from dtsm_jax.core.latent import collapsed
from dtsm_jax.inference.chains import Settings
from dtsm_jax.models.afns import coordinates, predictive, samplers
from dtsm_jax.models.afns.spec import AFNSSpec
from tests.support import (
    MOST_ERRORS,
    errors_apart,
    errors_off,
    highest_r_hat,
    reference,
    shared_path,
    worst_ess,
)

MATURITIES = np.array([3, 12, 36, 60, 120])


@pytest.fixture(scope="module")
def small(panel):
    return dtsm.AFNS(dtsm.read_yields(panel, MATURITIES, "1985-03"), transition="diagonal")


@pytest.fixture(scope="module")
def small_fit(small):
    return dtsm.fit(small, progress=False)


@pytest.fixture(scope="module")
def macro(small):
    dates = pd.date_range("1980-01-01", "1995-01-01", freq="MS")
    return pd.DataFrame(
        {"inflation": 3 + np.random.default_rng(0).normal(0, 0.3, len(dates)).cumsum()}, dates
    )


@pytest.fixture(scope="module")
def gappy(small, macro):
    frame = small.panel.to_frame()
    frame.iloc[:20, -1] = frame.iloc[30, 1] = np.nan
    return dtsm.AFNS(dtsm.YieldPanel(frame.drop(frame.index[40])), macro)


@pytest.fixture(scope="module")
def params():
    return {
        "transition": 0.9 * np.eye(4) + 0.03 * np.eye(4, k=1) - 0.02 * np.eye(4, k=-3),
        "kappa": 0.07,
        "lambda0": np.array([-0.1, -0.05, 0.02]),
        "shock_sd": np.array([0.3, 0.4, 0.6, 0.3]),
        "shock_corr": 0.7 * np.eye(4) + 0.3,
        "sigma_e": np.linspace(0.05, 0.1, 5),
    }


def by_statsmodels(model, params):
    """Return the smoother's results, with the loadings written out from the paper's recursion."""
    size, lags, kappa = len(params["shock_sd"]), np.arange(120), params["kappa"]
    covariance = np.outer(params["shock_sd"], params["shock_sd"]) * params["shock_corr"]
    root, yields = np.linalg.cholesky(covariance)[:3, :3], model.panel.to_frame()
    b = np.vstack(
        [
            np.zeros(3),
            np.cumsum(
                np.column_stack([lags**0, np.exp(-kappa * lags), kappa * lags * np.exp(-kappa * lags)]), 0
            ),
        ]
    )
    a = np.cumsum(yields[3].mean() - ((b @ root) ** 2).sum(axis=1) / 2400 - b @ root @ params["lambda0"])
    design = np.vstack(
        [np.pad(b[MATURITIES] / MATURITIES[:, None], ((0, 0), (0, size - 3))), np.eye(size)[3:]]
    )
    other = KalmanSmoother(
        len(design),
        size,
        design=design,
        transition=params["transition"],
        selection=np.eye(size),
        state_cov=covariance,
        tolerance=0,
    )
    other["obs_intercept"] = np.pad(a[MATURITIES - 1] / MATURITIES, (0, size - 3))
    other["obs_cov"] = np.diag(np.pad(params["sigma_e"] ** 2, (0, size - 3)))
    other.bind(np.ascontiguousarray(np.column_stack([yields, model.macro - model.macro.mean()])))
    other.initialize_stationary()
    return other.smooth()


def flat(draws):
    names = ["transition", "kappa", "lambda0", "shock_sd", "shock_corr", "sigma_e"]
    return np.concatenate(
        [np.asarray(draws[name]).reshape(*draws["kappa"].shape, -1) for name in names], axis=2
    ).round(12)


def test_likelihood_and_factor_paths_match_statsmodels(gappy, params, float64):
    theirs = by_statsmodels(gappy, params)
    assert len(gappy.panel) == 72
    assert gappy.log_likelihood(params) == pytest.approx(theirs.llf_obs.sum(), abs=1e-8)
    paths = dtsm.Economics(gappy, params).factor_paths().xs("mean", axis=1, level=1)
    errors = np.sqrt(np.abs(np.einsum("iit->ti", theirs.smoothed_state_cov)) / 2000)
    assert (np.abs(paths - theirs.smoothed_state.T) < MOST_ERRORS * errors + 1e-7).all(axis=None)


def test_collapsed_observations_smooth_to_the_same_factors(gappy, params, float64):
    model = gappy.replace(macro=None)
    three = params | {name: params[name][:3, :3] for name in ("transition", "shock_corr")}
    three["shock_sd"] = params["shock_sd"][:3]
    smooth = jax.jit(
        lambda design: dtsm.affine.kalman_smoother(*collapsed(design.state_space(three), design.observations))
    )
    np.testing.assert_allclose(
        smooth(model.spec.design).mean, by_statsmodels(model, three).smoothed_state.T, atol=1e-8
    )


def test_a_short_yield_that_starts_late_keeps_its_mean(panel):
    frame = dtsm.read_yields(panel, MATURITIES, "1952").to_frame()
    model = dtsm.AFNS(dtsm.YieldPanel(frame.mask(np.outer(frame.index.year < 1979, MATURITIES == 3))))
    assert abs(frame.loc["1979":, 3].mean() - frame[3].mean()) > 3
    assert model.spec.design.mean_short_rate == pytest.approx(frame[3].mean(), abs=0.3)
    assert "The shortest yield has gaps" in model.panel.notes[-1]


def test_a_quarterly_model_knows_only_the_quarters_that_have_ended(small, macro):
    quarterly = macro[:"1990-09"].resample("QE").last()
    model = dtsm.AFNS(
        dtsm.read_yields(dtsm.datasets.mcculloch_kwon(), MATURITIES, "1980", "1990-09", "quarterly"),
        quarterly,
    )
    design, dates = model.spec.design_on(small.panel)
    known = pd.Series(design.observations[:, -1] + model.macro["inflation"].mean(), dates)
    np.testing.assert_allclose(
        known["1990-05":"1990-11"], quarterly["inflation"].iloc[[-3, -2, -2, -2, -1, -1, -1]]
    )
    assert model.priors["diagonal_prior"][0].location == pytest.approx(0.9**3)


def test_prior_density_and_jacobian(gappy, params, float64):
    layout = gappy.spec.design.layout
    position = coordinates.from_params(params, layout)

    def free(position):
        named = coordinates.to_params(position, layout)[0]
        named["shock_corr"] = named["shock_corr"][np.tril_indices(4, -1)]
        return ravel_pytree(named)[0]

    named, log_jacobian = jax.jit(coordinates.to_params, static_argnums=1)(position, layout)
    assert all(np.allclose(named[name], value) for name, value in params.items())
    assert float(log_jacobian) == pytest.approx(np.linalg.slogdet(jax.jit(jax.jacfwd(free))(position))[1])

    weak = gappy.priors["shock_sd_prior"][3]
    expected = (
        stats.t.logpdf(params["transition"], 15, 0.9 * np.eye(4), 1e-3**0.5).sum()
        + (stats.t.logpdf(np.exp(-0.07), 15, 0.935, 6e-4**0.5) - 0.07)
        + stats.t.logpdf(params["lambda0"], 15, [-0.17, -0.07, -0.024], 0.01).sum()
        + stats.invgamma.logpdf(
            params["shock_sd"], [66, 102, 4, 3], scale=[15.6, 30.24, 0.12, weak.scale]
        ).sum()
        + (
            stats.invgamma.logpdf(params["sigma_e"] ** 2, 2, scale=0.0025) + np.log(2 * params["sigma_e"])
        ).sum()
        - np.log(32 * np.pi**2 / 27)  # The volume of the 4 by 4 correlation matrices.
    )
    assert float(jax.jit(gappy.spec.prior.log_prob, static_argnums=1)(params, layout)) == pytest.approx(
        expected
    )


def test_estimates_are_peaks(small):
    best, mode = dtsm.maximum_likelihood(small), dtsm.posterior_mode(small)
    assert best.log_likelihood == pytest.approx(by_statsmodels(small, best.params).llf_obs.sum(), abs=1e-6)
    assert best.log_likelihood > small.log_likelihood(mode)
    for name in ("kappa", "lambda0", "shock_sd"):
        assert all(
            small.log_likelihood(best.params | {name: best.params[name] * factor}) < best.log_likelihood
            for factor in (0.99, 1.01)
        )


def test_simulation_has_the_models_moments(gappy, params):
    panel, macro = gappy.simulate(params, 3000, with_macro=True)
    errors = by_statsmodels(dtsm.AFNS(panel, macro), params).standardized_forecasts_error[:, 1:]
    np.testing.assert_allclose(np.cov(errors), np.eye(6), atol=MOST_ERRORS * np.sqrt(2 / 3000))


def test_results(small_fit, tmp_path):
    assert small_fit.converged
    # Smoothed factors absorb part of each error, and least of the largest.
    shares = (small_fit.fit_errors() ** 2).mean() ** 0.5 / small_fit.idata["posterior"]["sigma_e"].mean(
        ["chain", "draw"]
    )
    assert 0.8 < shares.max() < 1.1
    expected = np.r_[
        small_fit.fitted_yields(1)["mean"].iloc[-1], small_fit.short_rate_forecast(119)["mean"]
    ].mean()
    premium = small_fit.term_premium(include_convexity=True)["mean"].iloc[-1]
    assert premium == pytest.approx(small_fit.fitted_yields()["mean"].iloc[-1] - expected)
    assert (
        small_fit.forecast_correlations(1)
        <= small_fit.forecast_correlations(1, measurement_errors=False) + 1e-9
    ).all(axis=None)

    small_fit.save(tmp_path / "fit.nc")
    assert str(dtsm.load(tmp_path / "fit.nc").summary()) == str(small_fit.summary())
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    idata = small_fit.to_idata(log_likelihood=True, posterior_predictive=True, thin=500)
    first = {name: values[0, 0].to_numpy() for name, values in idata["posterior"].data_vars.items()}
    np.testing.assert_allclose(
        idata["log_likelihood"]["yields"][0, 0], by_statsmodels(small_fit.model, first).llf_obs, atol=1e-7
    )
    assert idata["posterior_predictive"]["yields"].shape == (4, 10, 72, 5)
    with pytest.raises(dtsm.InputError, match="no zero restrictions"):
        small_fit.inclusion_probabilities()


def test_daily_yields_split_without_a_refit(small_fit):
    daily = small_fit.model.panel.to_frame().iloc[:10].set_axis(pd.bdate_range("1991-03-04", periods=10))
    np.testing.assert_allclose(
        small_fit.apply_to(daily).term_premium()["mean"], small_fit.term_premium()["mean"][:10], atol=0.1
    )


def test_a_conflict_with_the_prior_is_reported(small):
    assert not small.spec.remarks(small.prior_draws())
    fit = dtsm.fit(small.replace(kappa_prior=dtsm.StudentT(0.5, 0.001, df=3)), draws=1000, progress=False)
    assert "outer 0.1% for kappa" in " ".join(str(fit.summary()).split())


def test_the_prior_expects_an_upward_curve_around_the_mean_short_rate(small):
    table, draws = dtsm.prior_predictive(small, [1, 120]), small.prior_draws(4000)
    sd = (table.loc[("yield", 1), "upper"] - table.loc[("yield", 1), "lower"]) / 3.29
    assert abs(
        table.loc[("yield", 1), "mean"] - small.panel.to_frame()[3].mean()
    ) < MOST_ERRORS * sd / np.sqrt(2000)
    assert table.loc[("term_premium", 120), "mean"] > 1
    assert stats.kstest(draws["shock_corr"][:, 2, 1], stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 1e-5
    assert dtsm.plots.curve_bands(table).has_data()


def test_predictive_densities_add_up_to_a_ratio_of_evidences(small, small_fit):
    table = dtsm.predictive_densities(small, "1990-08", draws=5000, progress=False)
    assert len(table) == 6
    known = AFNSSpec(small.panel, small.spec.all_macro, small.spec.design.layout, small.spec.prior, 66)
    with jax.enable_x64(True):
        whole, early = (samplers.sample(known, Settings(4, 5000, None, 1, False), n).facts for n in (72, 66))
    error = np.sqrt(
        whole["log_evidence_se"] ** 2 + early["log_evidence_se"] ** 2 + 4 * (1 / table["ess"]).sum()
    )
    assert (
        abs(table["cumulative"].iloc[-1] - whole["log_evidence"] + early["log_evidence"])
        < MOST_ERRORS * error
    )


def test_predictive_densities_never_look_ahead(small, monkeypatch):
    monkeypatch.setattr(predictive, "_LEAST_EFFECTIVE_SHARE", 0.999)  # So each date has a new fit.
    frame = small.panel.to_frame()
    frame.iloc[-1] += 1
    same, changed = (
        dtsm.predictive_densities(model, "1990-11", draws=1000, progress=False)["log_density"]
        for model in (small, small.replace(panel=dtsm.YieldPanel(frame)))
    )
    assert np.isclose(same, changed).tolist() == [True, True, False]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtsm_jax.ConvergenceWarning")
@pytest.mark.parametrize("sampler", ["tarb", "tafb"])
def test_the_papers_samplers_agree_with_the_default(sampler, small, small_fit):
    blocks = dtsm.fit(small, sampler, draws=250, warmup=20, progress=False)
    assert errors_apart(flat(blocks.idata["posterior"]), flat(small_fit.idata["posterior"])) < MOST_ERRORS
    assert blocks.acceptance_rates().min() > 0.3


@pytest.mark.slow
def test_nuts_agrees_with_the_default(small, small_fit, float64):
    mcmc = MCMC(
        NUTS(small.numpyro_model, dense_mass=True), num_warmup=250, num_samples=600, progress_bar=False
    )
    mcmc.run(jax.random.key(0))
    assert (
        errors_apart(flat(mcmc.get_samples(group_by_chain=True)), flat(small_fit.idata["posterior"]))
        < MOST_ERRORS
    )
    simulated = Predictive(small.numpyro_model, mcmc.get_samples())(jax.random.key(0))["yields"]
    assert simulated.shape == (600, 72, 5)
    assert errors_off(simulated[None, :, 0, 0] - small_fit.loadings(3)["mean"].iloc[0], 0.0) < MOST_ERRORS


def reference_panel(start=None):
    case = reference("afns")
    return dtsm.read_yields(
        shared_path("data", case["file"]), case["maturities"], start or case["start"], case["end"]
    )


def test_the_reference_case():
    case, model = reference("afns"), dtsm.AFNS(reference_panel())
    assert model.log_likelihood(case["point"]["parameters"]) == pytest.approx(
        case["point"]["log_likelihood"], rel=1e-7
    )
    fit = dtsm.fit(model, progress=False)
    for name, expected in case["posterior"].items():
        draws = fit.idata["posterior"][name].to_numpy().reshape(20_000, -1)
        np.testing.assert_array_less(
            np.abs(draws.mean(axis=0) - expected["mean"]), 0.1 * np.array(expected["sd"]) + 1e-9
        )
        np.testing.assert_allclose(draws.std(axis=0), expected["sd"], rtol=0.1, atol=1e-9)
    assert highest_r_hat(fit) <= 1.01
    assert worst_ess(fit) >= 1000


@pytest.mark.slow
def test_macro_factors_from_the_command_line(tmp_path):
    files = [str(shared_path("data", name)) for name in ("liu_wu_monthly.csv", "us_macro_monthly.csv")]
    flags = "--model afns --maturities 1,3,12,24,36,48,60,120 --start 1972 --end 2007"
    flags += " --macro-columns inflation,fed_funds"
    assert main(["fit", files[0], "--macro", files[1], *flags.split(), "--out", str(tmp_path)]) == 0
    fit = dtsm.load(tmp_path)
    assert fit.model.factor_names[3:] == ("inflation", "fed_funds")
    assert highest_r_hat(fit) <= 1.01
    assert worst_ess(fit) >= 1000


@pytest.mark.slow
def test_long_maturities_that_start_late():
    fit = dtsm.fit(dtsm.AFNS(reference_panel("1961-06")), progress=False)
    assert fit.model.panel.to_frame()[120].isna().sum() > 100
    assert highest_r_hat(fit) <= 1.01
    assert worst_ess(fit) >= 1000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda macro: {"macro": macro[::3]}, "quarterly and the yields monthly"),
        (lambda macro: {"macro": macro["1986":]}, "no row for 10 of the yields' dates, from 1985-03"),
        (lambda macro: {"macro": macro.assign(twice=2 * macro["inflation"])}, "collinear"),
        (lambda macro: {"macro": [3, 12]}, "write maturities="),
        (
            lambda macro: {"macro": macro.assign(intercept=macro["inflation"] ** 2)},
            "'intercept' is the model's",
        ),
        (lambda macro: {"maturities": [3, 12, 120]}, "at least 4 maturities"),
        (lambda macro: {"lambda0_prior": [dtsm.StudentT(0, 1)]}, "list of 3"),
        (lambda macro: {"transition": "upper"}, "transition must be"),
    ],
)
def test_bad_input(change, message, small, macro):
    with pytest.raises(dtsm.InputError, match=message):
        small.replace(**change(macro))


def test_flags_of_another_model_are_refused(capsys):
    assert main(["fit", "--model", "afns", "--g", "10"]) == 2
    assert "--g does not apply" in capsys.readouterr().err
