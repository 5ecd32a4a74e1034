"""A model that the library does not ship, written as the manual's tutorial says."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import dtsm_jax as dtsm
from dtsm_jax.core import registry
from dtsm_jax.core.model import fingerprint
from tests.support import MOST_ERRORS, errors_apart, errors_off

MANUAL = Path(__file__).parents[2] / "docs" / "own-model.md"
TUTORIAL = re.search(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1]
exec(TUTORIAL.partition("\npanel = ")[0], names := {})
Vasicek = names["Vasicek"]

POINT = {
    **{"slow": 0.04, "gap": 0.6, "speed": [0.04, 0.64], "mean": 6.0},
    **{"volatility": [1.2, 1.5], "price": [-0.2, -0.3], "sigma_e": 0.15},
}


def smoother(yields, speed, mean, volatility, price, sigma_e):
    """The model in statsmodels, with its loadings as geometric sums."""
    rho, lags = np.exp(-np.array(speed) / 12), np.arange(121)[:, None]
    b, months, variance = (1 - rho**lags) / (1 - rho), np.array(yields.columns), np.square(volatility) / 12
    steps = mean - b @ (np.array(volatility) * price / 12) - b**2 @ variance / 2400
    system = KalmanSmoother(len(months), 2, tolerance=0)
    system.bind(np.ascontiguousarray(yields))
    system["design"], system["obs_intercept"] = (
        b[months] / months[:, None],
        np.cumsum(steps)[months - 1] / months,
    )
    system["obs_cov"], system["selection"] = sigma_e**2 * np.eye(len(months)), np.eye(2)
    system["transition"], system["state_cov"] = np.diag(rho), np.diag(variance)
    system.initialize_known(np.zeros(2), np.diag(variance / (1 - rho**2)))
    return system


def at_point(yields):
    return smoother(yields, *(POINT[name] for name in ("speed", "mean", "volatility", "price", "sigma_e")))


def assert_posterior_is_right(posterior, yields, log_evidence, its_error):
    """Weigh draws from a wide Student-t by statsmodels' likelihood and SciPy's priors."""
    logs = [np.log(posterior[name].to_numpy()) for name in ("slow", "gap", "volatility", "sigma_e")]
    draws = np.dstack([*logs, posterior["mean"], posterior["price"]])
    flat = np.concatenate(draws)
    proposal = stats.multivariate_t(flat.mean(axis=0), 1.2 * np.cov(flat.T), df=5, seed=0)
    points = proposal.rvs(6000)

    def log_likelihood(point):
        slow, gap, *volatility, sigma_e = np.exp(point[:5])
        return smoother(yields, [slow, slow + gap], point[5], volatility, point[6:], sigma_e).loglike()

    centres, sds = [*np.log([0.05, 0.5, 1, 1, 0.1]), 5, 0, 0], [1, 1, 1, 1, 1, 3, 0.5, 0.5]
    log_weights = stats.norm.logpdf(points, centres, sds).sum(axis=1) - proposal.logpdf(points)
    log_weights += [log_likelihood(point) for point in points]
    weights = special.softmax(log_weights)
    assert 1 / (weights @ weights) > 300
    for power in (1, 2):
        values = (points - proposal.loc) ** power
        error = np.sqrt(weights**2 @ (values - weights @ values) ** 2)
        assert errors_off((draws - proposal.loc) ** power, weights @ values, error) < MOST_ERRORS
    error = np.hypot(its_error, np.sqrt(weights @ weights - 1 / len(points)))
    assert abs(special.logsumexp(log_weights) - np.log(len(points)) - log_evidence) < MOST_ERRORS * error


@pytest.fixture(scope="module")
def own(panel):
    frame = panel.select([3, 12, 60, 120]).to_frame().loc["1986":]
    frame.iloc[10, 1] = np.nan
    return Vasicek(dtsm.YieldPanel(frame))


@pytest.fixture(scope="module")
def own_fit(own):
    return dtsm.fit(own, draws=2000, progress=False)


def test_the_likelihood_is_that_of_statsmodels(own):
    assert own.log_likelihood(POINT) == pytest.approx(at_point(own.panel.to_frame()).loglike(), rel=1e-9)


def test_the_posterior_and_the_evidence_match_importance_sampling(own, own_fit):
    assert own_fit.converged
    found = own_fit.log_evidence, own_fit.log_evidence_se
    assert_posterior_is_right(own_fit.idata["posterior"], own.panel.to_frame(), *found)


def test_filtered_factors_use_no_later_date(own):
    draws = {name: np.repeat(np.array(value)[None], 2000, axis=0) for name, value in POINT.items()}
    drawn, exact = own.spec.filtered(draws, own.panel).factors, at_point(own.panel.to_frame()).smooth()
    errors = np.sqrt(np.diagonal(exact.filtered_state_cov) / 2000)
    assert np.abs((drawn.mean(axis=0) - exact.filtered_state.T) / errors).max() < MOST_ERRORS
    assert np.abs((drawn.mean(axis=0) - exact.smoothed_state.T) / errors).max() > MOST_ERRORS


@pytest.mark.slow
def test_the_analyses_the_report_and_arviz_serve_it(own, own_fit, tmp_path):
    assert np.ptp(own_fit.term_premium(120)["mean"]) < 1e-9  # Its prices of risk are constant.
    assert own_fit.fit_errors().abs().mean(axis=None) < 0.15
    assert "speed[fast]" in str(own_fit.summary())
    assert "Vasicek with the factors slow, fast" in dtsm.report(own_fit, tmp_path).read_text(encoding="utf-8")
    idata = own_fit.to_idata(log_likelihood=True, posterior_predictive=True, thin=20)
    heights = dtsm.log_posterior(own_fit, 1)
    assert idata["log_likelihood"]["yields"][0, 0].sum() == pytest.approx(heights["log_likelihood"].iloc[0])
    assert "price[slow]" in az.summary(idata).index
    assert not {"inclusion_probabilities", "futures_predictability"} & set(dir(own_fit))


def test_a_saved_fit_needs_its_class_and_notices_a_change(own_fit, tmp_path, monkeypatch):
    own_fit.save(path := tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(dtsm.load(path).parameters(), own_fit.parameters())
    monkeypatch.delitem(registry._defined, "Vasicek")
    with pytest.raises(dtsm.InputError, match=r"'Vasicek', which is not defined\. Import or define"):
        dtsm.load(path)
    exec(TUTORIAL.partition("\npanel = ")[0].replace("jnp.ones(2)", "jnp.array([1.0, 2.0])"), {})
    with pytest.warns(UserWarning, match="has changed since"):
        dtsm.load(path)


class WithArguments(Vasicek):
    def __init__(self, panel, extra=None):
        super().__init__(panel)
        self.extra = extra


@pytest.mark.parametrize(
    "extra",
    [
        {"a": [1, 2.5, "x"], "b": dtsm.InverseGamma(2, 3)},
        np.arange(6.0).reshape(2, 3),
        pd.Series([1.0, np.nan], pd.DatetimeIndex(["2001-01-31", "2001-02-28"]).as_unit("us"), name="view"),
        pd.DataFrame({"who": ["=a", "b/c"], 3: [1, 2]}, pd.Index([5, 7], name="row")),
    ],
    ids=["dict", "array", "series", "table"],
)
def test_arguments_of_every_kind_are_saved(extra, own, own_fit, tmp_path):
    sample = own_fit.sample
    fit = dtsm.Fit(WithArguments(own.panel, extra), sample.posterior, sample.stats, own_fit.settings, {})
    fit.save(tmp_path / "fit.nc")
    assert repr(dtsm.load(tmp_path / "fit.nc").model.extra) == repr(extra)
    fit.model.extra = print
    with pytest.raises(dtsm.InputError, match="extra is a builtin_function_or_method"):
        fit.save(tmp_path / "fit.nc")
    assert pickle.loads(pickle.dumps(WithArguments(own.panel, 3))).replace().extra == 3


def variant(**members):
    return type("Variant", (Vasicek,), members)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"factor_names": "slow"}, "must name its factors"),
        ({"prior": lambda self: {"mean": numpyro.sample("mean", dist.Normal())}}, "must return sigma_e"),
        ({"prior": lambda self: [1]}, "in a dict"),
        (
            {"prior": lambda self: Vasicek.prior(self) | {"mean": 3.0}},
            "draws 'mean' but returns something else",
        ),
        ({"dims": {"speed": ("maturity",)}}, "does not suit the axes"),
        (
            {"prior": lambda self: Vasicek.prior(self) | {"k": numpyro.sample("k", dist.Bernoulli(0.5))}},
            "discrete",
        ),
        ({"prior": lambda self: Vasicek.prior(self) | {"gamma": 2.0}}, "the name 'gamma'"),
        (
            {"affine_model": lambda self, p: Vasicek.affine_model(self, p)._replace(sigma=jnp.ones((2, 2)))},
            "lower triangular",
        ),
        ({"affine_model": lambda self, params: None}, "must return a dtsm.affine.AffineModel"),
        (
            {
                "affine_model": lambda self, params: Vasicek.affine_model(self, params)._replace(
                    sigma=jnp.ones(2)
                )
            },
            r"sigma must have the shape \(2, 2\)",
        ),
    ],
)
def test_slips_in_a_subclass_are_named(members, words, own):
    with pytest.raises(dtsm.InputError, match=words):
        dtsm.fit(variant(**members)(own.panel), progress=False)


def test_a_built_in_model_keeps_its_own_formulas():
    with pytest.raises(dtsm.InputError, match="would ignore the affine_model"):
        type("Variant", (dtsm.JSZ,), {"affine_model": Vasicek.affine_model})


def test_the_fingerprint_notices_swapped_scalars_and_changed_constants(own):
    def of(members):
        return fingerprint(variant(**members)(own.panel))

    def with_mean(name):
        return {"affine_model": lambda self, p: Vasicek.affine_model(self, p | {"mean": p[name]})}

    def with_constant(value):
        return {"prior": lambda self: Vasicek.prior(self) | {"fixed": value}}

    assert of(with_mean("slow")) == of(with_mean("slow")) != of(with_mean("gap"))
    assert of(with_constant(0.1)) != of(with_constant(0.2))


def test_an_argument_that_is_not_kept_is_named(own):
    forgetful = variant(__init__=lambda self, panel, scale=1: Vasicek.__init__(self, panel))
    with pytest.raises(dtsm.InputError, match="lacks 'scale'"):
        forgetful(own.panel).replace()


@pytest.mark.slow
def test_nuts_agrees_with_the_default(own, own_fit):
    nuts = dtsm.fit(own, "nuts", 2, 1000, progress=False)
    for name, draws in nuts.sample.posterior.items():
        assert errors_apart(draws, own_fit.sample.posterior[name]) < MOST_ERRORS


@pytest.mark.slow
def test_maximum_likelihood_is_a_peak_of_statsmodels_likelihood(own, own_fit):
    best, yields = dtsm.maximum_likelihood(own), own.panel.to_frame()
    names = ("speed", "mean", "volatility", "price", "sigma_e")
    assert best.n_parameters == 8
    assert best.log_likelihood == pytest.approx(smoother(yields, *map(best.params.get, names)).loglike())
    assert best.log_likelihood > dtsm.log_posterior(own_fit, 500)["log_likelihood"].max()


@pytest.mark.slow
@pytest.mark.usefixtures("offline")
def test_batches_and_backtests_take_it(own, own_fit, tmp_path):
    models = [own, own.replace(price_sd=0.01)]
    same, tight = dtsm.fit_many(models, checkpoint=tmp_path, draws=1000, progress=False)
    assert errors_apart(same.sample.posterior["price"], own_fit.sample.posterior["price"]) < MOST_ERRORS
    assert tight.parameters().loc["price[slow]", "sd"] < 0.011

    def forecasts(model):
        return dtsm.backtest(model, "1989-12", 3, 57, progress=False, interpolate=True, refit_every=24)

    frame = own.panel.to_frame()
    frame.loc["1990-07":] += 1
    test, other = forecasts(own), forecasts(own.replace(panel=frame))
    np.testing.assert_allclose(test.forecasts["mean"][:7], other.forecasts["mean"][:7])
    assert (other.forecasts["yield_forecast"] - test.forecasts["yield_forecast"])[8:].min() > 0.7
    assert "refit_every: 24" in dtsm.report(test, tmp_path).read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.usefixtures("offline")
def test_the_tutorial_runs_against_the_installed_package():
    assert len(TUTORIAL.splitlines()) <= 80
    assert not re.search(r"\._[a-z]|dtsm_jax\.(?!affine)", TUTORIAL)
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", TUTORIAL], check=True)
    fit = dtsm.load("vasicek.nc")
    yields = fit.model.panel.to_frame()
    assert_posterior_is_right(fit.idata["posterior"], yields, fit.log_evidence, fit.log_evidence_se)
