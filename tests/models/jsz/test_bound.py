"""JSZ with a lower bound: its likelihood, its posterior, and what it takes from users."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import stats

import dtsm_jax as dtsm
from dtsm_jax import affine
from dtsm_jax.affine.bound import positive_part
from dtsm_jax.cli import main
from dtsm_jax.cli.jobs import build, read_jobs
from dtsm_jax.estimation.shelf import own_seed
from dtsm_jax.support.batching import take
from tests.models.jsz import bound_by_hand as by_hand
from tests.models.jsz.parts import (
    BOUND,
    MATURITIES,
    early_panel,
    errors_from_importance_sampling,
    small_model,
)
from tests.support import MOST_ERRORS, errors_apart, reference, shared_path

POINT = {
    "k_inf": 0.02,
    "phi_q": np.array([0.995, 0.85]),
    "sigma": np.array([[0.35, 0], [-0.05, 0.15]]),
    "sigma_e": 0.04,
    "lambda0": np.array([0.03, 0.0]),
    "lambda1": np.array([[-0.03, 0.05], [0.0, -0.05]]),
}


@pytest.fixture(scope="module")
def bounded():
    return small_model("bound")


@pytest.fixture(scope="module")
def bounded_fit(bounded):
    return dtsm.fit(bounded, draws=2000, progress=False)


def reference_model(**arguments):
    case = reference("bounded")["bound"]
    panel = dtsm.read_yields(
        shared_path("data", case["file"]), case["maturities"], case["start"], case["end"]
    )
    return case, dtsm.JSZ(panel, lower_bound=case["lower_bound"], **arguments)


def test_the_option_is_scipys(float64):
    means = np.linspace(-80, 80, 4001)
    value, chance = positive_part(means, 2.0)
    np.testing.assert_allclose(chance, stats.norm.cdf(means / 2), atol=1e-15)
    np.testing.assert_allclose(
        value, means * stats.norm.cdf(means / 2) + 2 * stats.norm.pdf(means / 2), atol=1e-14
    )


@pytest.mark.parametrize(
    "steps", [BOUND, pd.Series([0.3, -0.2], pd.to_datetime(["1940-01-01", "1949-06-15"]))]
)
def test_the_likelihood_is_that_of_plain_loops(steps, bounded):
    model = bounded.replace(lower_bound=steps)
    levels = (
        np.where(model.panel.dates < "1949-06", 0.3, -0.2)
        if isinstance(steps, pd.Series)
        else np.full(64, BOUND)
    )
    densities, states = by_hand.log_likelihood(
        POINT, model.weights, MATURITIES, model.panel.to_frame().to_numpy(), levels
    )
    np.testing.assert_allclose(
        model.spec.pointwise(take(model.spec.checked_params(POINT), None))[0], densities, atol=1e-6
    )
    assert model.log_likelihood(POINT) == pytest.approx(densities.sum(), abs=1e-6)
    assert abs(model.log_likelihood(POINT) - model.replace(lower_bound=None).log_likelihood(POINT)) > 1
    paths = dtsm.Economics(model, POINT).factor_paths().xs("mean", axis=1, level=1)
    np.testing.assert_allclose(paths, states, atol=1e-6)


def test_the_program_has_that_likelihood_and_its_slope(bounded, float64):
    def height(k_inf):
        site = handlers.trace(bounded.observe).get_trace(POINT | {"k_inf": k_inf})["yields"]
        return site["fn"].log_prob(site["value"])

    value, slope = jax.jit(jax.value_and_grad(height))(0.02)
    above, below = (bounded.log_likelihood(POINT | {"k_inf": 0.02 + step}) for step in (1e-6, -1e-6))
    assert value == pytest.approx(bounded.log_likelihood(POINT), abs=1e-8)
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5)


def test_the_forward_formula_is_close_to_monte_carlo_prices(bounded, float64):
    draw, rng, state = bounded.affine_model(POINT), np.random.default_rng(0), np.array([0.3, 0.3])
    shocks, paths, rates = (
        rng.standard_normal((36, 20_000, 2)) @ POINT["sigma"].T,
        np.tile(state, (40_000, 1)),
        [],
    )
    for shock in shocks:
        rates.append(np.maximum(draw.short_rate.intercept + paths @ np.asarray(draw.short_rate.slope), BOUND))
        paths = np.asarray(draw.q.intercept) + paths @ np.asarray(draw.q.transition).T + np.r_[shock, -shock]
    exact = [-1200 * np.log(np.exp(-np.sum(rates[:n], axis=0) / 1200).mean()) / n for n in MATURITIES]
    forwards = affine.forward_loadings(draw.short_rate, draw.q, draw.sigma, 36)
    np.testing.assert_allclose(affine.bounded_yields(forwards, state, BOUND, MATURITIES), exact, atol=0.01)
    assert np.abs(affine.bounded_yields(forwards, state, -50, MATURITIES) - np.array(exact)).min() > 0.1


@pytest.mark.slow
def test_a_far_bound_gives_the_gaussian_model(bounded):
    far, gaussian = (bounded.replace(lower_bound=each, restrictions="select") for each in (-100, None))
    assert far.log_likelihood(POINT) == pytest.approx(gaussian.log_likelihood(POINT), abs=1e-8)
    ours, theirs = (dtsm.fit(each, draws=2000, progress=False) for each in (far, gaussian))
    for name, draws in ours.sample.posterior.items():
        assert errors_apart(draws, theirs.sample.posterior[name]) < MOST_ERRORS
    assert abs(ours.log_evidence - theirs.log_evidence) < MOST_ERRORS * np.hypot(
        ours.log_evidence_se, theirs.log_evidence_se
    )


def test_the_posterior_is_the_likelihood_times_the_prior(bounded_fit):
    assert bounded_fit.converged
    assert errors_from_importance_sampling(bounded_fit) < MOST_ERRORS


def test_the_reference_point():
    case, model = reference_model()
    point, at_point = case["point"], dtsm.Economics(model, case["point"]["parameters"])
    assert model.log_likelihood(point["parameters"]) == pytest.approx(point["log_likelihood"], abs=1e-6)
    for name, table in (
        ("shadow_rate", at_point.shadow_rate()),
        ("term_premium_120m", at_point.term_premium(120)),
    ):
        assert [table.loc[date, "mean"].item() for date in case["dates"]] == pytest.approx(
            point[name], abs=1e-6
        )


@pytest.mark.slow
def test_the_reference_posterior_is_that_of_the_peak_with_small_formula_errors():
    case, model = reference_model(max_formula_error=0.07)
    fit = dtsm.fit(model, progress=False)
    assert fit.converged
    np.testing.assert_allclose(fit.inclusion_probabilities(), case["inclusion"], atol=0.03)
    means = {name: fit.record.params[name].mean(axis=0) for name in ("phi_q", "k_inf")}
    for name, table in (("shadow_rate", fit.shadow_rate()), ("term_premium_120m", fit.term_premium(120))):
        means[name] = np.array([table.loc[date, "mean"].item() for date in case["dates"]])
    for name, mean in means.items():
        np.testing.assert_array_less(np.abs(mean - case[name]["mean"]), 0.15 * np.array(case[name]["sd"]))


@pytest.mark.slow
def test_with_no_limit_the_reference_case_has_a_higher_peak_which_raises_a_warning():
    free = reference_model(restrictions="none")[1]
    best, limited = (dtsm.maximum_likelihood(each) for each in (free, free.replace(max_formula_error=0.07)))
    for peak in (best, limited):
        data = free.weights, free.maturities, free.panel.to_frame().to_numpy(), free.lower_bound
        assert by_hand.log_likelihood(peak.params, *data)[0].sum() == pytest.approx(
            peak.log_likelihood, abs=1e-5
        )
    assert best.log_likelihood > limited.log_likelihood + 20
    assert "may misprice long yields" in free.spec.alarms(dtsm.Economics(free, best.params).record.params)[0]
    assert not free.spec.alarms(dtsm.Economics(free, limited.params).record.params)


def test_a_fit_is_saved_summarised_and_reported(bounded_fit, fit, tmp_path):
    bounded_fit.save(tmp_path / "fit.nc")
    loaded = dtsm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.shadow_rate(), bounded_fit.shadow_rate())
    assert {"shadow_rate", "liftoff"} <= set(dir(loaded)) - set(dir(fit))
    assert "depends on the bound far more" in " ".join(str(loaded.summary()).split())
    assert "The shadow rate and lift-off" in dtsm.report(loaded, tmp_path).read_text()
    with pytest.raises(dtsm.InputError, match="needs a model with a lower_bound"):
        fit.shadow_rate()


def test_each_kind_of_bound_has_its_levels_and_its_own_checkpoint(bounded):
    lower = dtsm.YieldPanel(early_panel().to_frame()[::-1].set_axis(early_panel().dates) - 1.5)
    auto = dtsm.JSZ(lower, 2, lower_bound="auto")
    np.testing.assert_allclose(auto.lower_bound, np.minimum(lower.to_frame().min(axis=1).cummin() - 0.05, 0))
    assert auto.lower_bound.iloc[0] == 0 > -1 > auto.lower_bound.iloc[-1]
    days, lows = (
        pd.to_datetime(["1947-01-15", "1947-01-31", "1960-01-01", "1960-02-01"]),
        [-0.3, 0.5, -3.0, 1.0],
    )
    assert auto.spec.bound.on(days, pd.Series(lows)).tolist() == pytest.approx([-0.35, 0, -3.05, -3.05])
    assert "flatters the evidence" in auto.spec.remarks({})[0]
    models = [bounded.replace(lower_bound=each) for each in (None, 0, "auto", BOUND)]
    assert len({own_seed(each, 0) for each in (*models, bounded.replace(max_formula_error=0.1))}) == 5
    assert bounded.spec.varied_arguments() == {"lower_bound": [0.2, 0.1, -0.05]}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"lower_bound": 1}, r'3m yield was 0\.\d\d% in 1947-0\d, clearly below.*"auto"'),
        ({"lower_bound": "zero"}, "must be a number"),
        ({"lower_bound": True}, "must be a number"),
        ({"lower_bound": np.nan}, "must be a number"),
        ({"lower_bound": pd.Series([0.0], pd.to_datetime(["1950-01-01"]))}, "starts on 1950-01-01"),
        ({"max_formula_error": 0.1}, "needs lower_bound"),
    ],
)
def test_a_bad_bound_is_refused(arguments, words):
    with pytest.raises(dtsm.InputError, match=words):
        dtsm.JSZ(early_panel(), 2, **arguments)


def test_remarks_say_when_a_bound_or_short_yields_are_missing(bounded):
    low = dtsm.YieldPanel(early_panel().to_frame() - 0.7)
    assert "lower_bound" in dtsm.JSZ(low, 2).spec.remarks({})[0]
    assert not small_model().spec.remarks({})
    long = dtsm.JSZ(dtsm.datasets.mcculloch_kwon(), maturities=[12, 36, 60, 120], lower_bound=0)
    assert "extrapolations" in long.spec.remarks({})[0]
    with pytest.raises(dtsm.InputError, match="cannot take a lower bound"):
        dtsm.fit(bounded, "gibbs")


def test_flags_and_batch_files_take_a_number_auto_or_a_file(tmp_path, capsys):
    (tmp_path / "bound.csv").write_text("date,bound\n1940-01,-0.5\n1970-01,0.25\n")
    (tmp_path / "jobs.toml").write_text('[grid]\nlower_bound = [-0.1, "auto", "bound.csv"]')
    levels = [
        build(job, tmp_path).lower_bound.iloc[[0, -1]].tolist()
        for job in read_jobs(tmp_path / "jobs.toml")[0]
    ]
    assert levels == [[-0.1, -0.1], [0, 0], [-0.5, 0.25]]
    for value, words in (("3", "clearly below"), ("nought", "a number, auto or a file")):
        assert main(["fit", "--lower-bound", value, "--out", str(tmp_path)]) == 2
        assert words in capsys.readouterr().err


def test_simulated_yields_have_the_models_shocks(bounded):
    panel = bounded.simulate(POINT | {"sigma_e": 1e-9}, 64, seed=1, initial=bounded.factors.iloc[0])
    again = bounded.replace(panel=panel, weights=bounded.weights)
    np.testing.assert_allclose(again.factors.iloc[0], bounded.factors.iloc[0], atol=1e-8)
    assert BOUND <= panel.to_frame().min(axis=None) < BOUND + 0.1
    at_truth = dtsm.Economics(again, POINT)
    assert at_truth.fit_errors().abs().max(axis=None) < 1e-6
    states, (mu, phi) = at_truth.record.dated.factors[0], take(at_truth.record.draws.model.p, 0)
    shocks = np.linalg.solve(POINT["sigma"], (states[1:] - mu - states[:-1] @ phi.T).T)
    assert stats.kstest(shocks.ravel(), "norm").pvalue > 0.001
