"""JSZ with surveys, against plain loops, reweighted draws and the reference posteriors."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from scipy import special, stats

import dtsm_jax as dtsm
from dtsm_jax.analysis.moments import largest_root
from dtsm_jax.analysis.rates import split_rates
from dtsm_jax.estimation.shelf import own_seed
from dtsm_jax.support.batching import take
from tests.inference.test_reference_posteriors import assert_moments
from tests.support import MOST_ERRORS, errors_off, reference, shared_path, worst_ess

COLUMNS = ["date", "maturity", "first", "last", "value"]


def like_the_spf(panel, every=12):
    """Rows that expect a return to 5%, at the real survey's horizons so that tests share compiled code."""
    short = panel.to_frame()[3].iloc[::every]
    spans = [(6, 8, 0.9), (12, 14, 0.8), (0, 119, 0.4)]
    rows = [(date, 3, a, b, 5 + kept * (rate - 5)) for date, rate in short.items() for a, b, kept in spans]
    return pd.DataFrame(rows, columns=COLUMNS)


def expected_by_hand(model, draws, date, maturity, horizons, step=1):
    """The mean of a yield's expectations at some horizons in periods, by draw."""
    (delta, slope), (mu_q, phi_q), (mu, phi), sigma = model.spec.affine_models(draws)
    a, b = 0, 0 * slope
    for _ in range(maturity // step):
        a = a + delta + (mu_q * b).sum(1) - (np.einsum("di,dij->dj", b, sigma) ** 2).sum(1) * step / 2400
        b = slope + np.einsum("di,dij->dj", b, phi_q)
    state, path = 0 * mu + model.factors.loc[date].to_numpy(), []
    for _ in range(max(horizons) + 1):
        path.append((a + (b * state).sum(1)) * step / maturity)
        state = mu + np.einsum("dij,dj->di", phi, state)
    return np.mean([path[horizon] for horizon in horizons], axis=0)


def values_by_hand(model, draws, rows):
    return np.transpose(
        [
            expected_by_hand(model, draws, date, n, range(a, b + 1))
            for date, n, a, b, _ in rows[COLUMNS].to_numpy()
        ]
    )


def varied_rows():
    rows = [
        ("1960-03-31", 3, 6, 8, 4.0),
        ("1975-07-31", 3, 6, 8, 6.5),
        ("1975-07-31", 120, 13, 13, 7.5),
        ("1980-01-31", 1, 0, 119, 8.0),
        ("1991-02-28", 24, 37, 101, 7.0),
    ]
    frame = pd.DataFrame(rows, columns=COLUMNS).astype({"date": "datetime64[us]"})
    return frame.assign(sd=[0.3, np.nan, 1.0, np.nan, 2.0])


@pytest.fixture(scope="module")
def point(fit):
    return take(fit.record.params, [17])


@pytest.fixture(scope="module")
def anchored(model):
    return model.replace(surveys=like_the_spf(model.panel, 120), survey_sd=1.5)


@pytest.fixture(scope="module")
def anchored_fit(anchored):
    return dtsm.fit(anchored, progress=False)


def test_the_likelihood_gains_each_rows_normal_density(model, point):
    rows, one = varied_rows(), take(point, 0)
    both, values = model.replace(surveys=rows, survey_sd=0.7), values_by_hand(model, point, rows)[0]
    densities = stats.norm.logpdf(rows["value"], values, rows["sd"].fillna(0.7))
    assert both.log_likelihood(one) - model.log_likelihood(one) == pytest.approx(densities.sum(), abs=1e-8)

    gains = pd.Series((both.spec.pointwise(point) - model.spec.pointwise(point))[0], model.panel.dates)
    by_date = pd.Series(densities, rows["date"]).groupby(level=0).sum().reindex(gains.index, fill_value=0)
    np.testing.assert_allclose(gains, by_date, atol=1e-9)
    np.testing.assert_allclose(dtsm.Economics(both, one).survey_errors()["error"], rows["value"] - values)
    later = dtsm.Economics(both, one).apply_to(dtsm.read_yields(model.panel, start="1975"))
    np.testing.assert_allclose(later.survey_errors()["model"], values)
    with jax.enable_x64(True):
        site = handlers.trace(both.observe).get_trace(one)["surveys"]
        assert site["fn"].log_prob(site["value"]) == pytest.approx(densities.sum(), abs=1e-6)


def test_a_quarterly_model_counts_horizons_from_the_nearest_quarters_end(panel, point):
    quarterly = dtsm.read_yields(panel, [3, 6, 12, 36, 60, 120], frequency="quarterly")
    dates = ["1980-01-31", "1980-02-15", "1980-03-31"]
    rows = pd.DataFrame({"date": dates, "maturity": 3, "first": [6, 0, 6], "last": [8, 7, 8], "value": 9.0})
    model, point = dtsm.JSZ(quarterly, surveys=rows), point | {"lambda1": 0 * point["lambda1"]}
    # July to September are 7 to 9 months after December. June is the nearest quarter's end to July.
    cases = [("1979-12-31", [2, 3, 3]), ("1980-03-31", [0, 0, 0, 1, 1, 1, 2, 2]), ("1980-03-31", [2, 2, 3])]
    exact = [expected_by_hand(model, point, date, 3, horizons, 3)[0] for date, horizons in cases]
    np.testing.assert_allclose(dtsm.Economics(model, take(point, 0)).survey_errors()["model"], exact)
    with pytest.raises(dtsm.InputError, match="cannot price the surveys' 1m yield"):
        dtsm.JSZ(quarterly, surveys=rows.assign(maturity=1))


def test_the_posterior_is_the_plain_one_reweighted(model, anchored, anchored_fit):
    plain, rows = dtsm.fit(model, draws=10_000, seed=1, progress=False), anchored.surveys
    draws = take(plain.record.params, slice(None, None, 4))
    log_weights = stats.norm.logpdf(rows["value"], values_by_hand(model, draws, rows), 1.5).sum(axis=1)
    weights = special.softmax(log_weights)
    for name in ("gamma", "lambda0", "lambda1", "k_inf"):
        values, ours = draws[name].reshape(len(weights), -1), anchored_fit.sample.posterior[name].to_numpy()
        error = 1.2 * np.sqrt(weights**2 @ (values - weights @ values) ** 2) + 1e-4 * values.std(axis=0)
        assert errors_off(ours.reshape(4, 5000, -1), weights @ values, error) < MOST_ERRORS, name
    assert errors_off(anchored_fit.sample.posterior["gamma"], draws["gamma"].mean(axis=0)) > 3 * MOST_ERRORS

    exact = plain.log_evidence + special.logsumexp(log_weights) - np.log(len(weights))
    error = np.linalg.norm(
        [plain.log_evidence_se, anchored_fit.log_evidence_se, 1.2 * np.linalg.norm(weights)]
    )
    assert abs(anchored_fit.log_evidence - exact) < MOST_ERRORS * error


@pytest.mark.parametrize("restrictions", ["none", [1, 7]])
def test_maximum_likelihood_is_a_peak(restrictions, anchored):
    model = anchored.replace(restrictions=restrictions, survey_sd=0.5)
    best, rng = dtsm.maximum_likelihood(model), np.random.default_rng(0)
    assert model.log_likelihood(best.params) == pytest.approx(best.log_likelihood)
    assert (
        best.log_likelihood
        > model.log_likelihood(dtsm.maximum_likelihood(model.replace(surveys=None)).params) + 1
    )
    for name in ("k_inf", "sigma", "sigma_e", "lambda0", "lambda1") * 6:
        value = best.params[name]
        moved = best.params | {name: value * (1 + 1e-3 * rng.standard_normal(np.shape(value)))}
        assert model.log_likelihood(moved) < best.log_likelihood + 1e-6
    if restrictions != "none":
        assert np.count_nonzero(best.params["lambda0"]) == np.count_nonzero(best.params["lambda1"]) == 1


def test_simulated_rows_scatter_around_the_models_values(model, point):
    both = model.replace(surveys=like_the_spf(model.panel, 1), survey_sd=0.3)
    panel, rows = both.simulate(take(point, 0), 400, with_surveys=True)
    again = both.replace(panel=panel, surveys=rows, weights=both.weights)
    scores = dtsm.Economics(again, take(point, 0)).survey_errors()["error"].to_numpy() / 0.3
    assert len(scores) == 3 * 400
    assert errors_off(np.dstack([scores, scores**2]).reshape(2, -1, 2), [0, 1]) < MOST_ERRORS
    with pytest.raises(dtsm.InputError, match="needs a model with surveys"):
        model.simulate(take(point, 0), with_surveys=True)


def test_a_fit_is_saved_with_its_surveys(anchored, anchored_fit, fit, tmp_path):
    anchored_fit.save(tmp_path / "fit.nc")
    loaded = dtsm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.survey_errors(), anchored_fit.survey_errors())
    assert str(loaded.summary()) == str(anchored_fit.summary())
    assert "survey_errors" in set(dir(loaded)) - set(dir(fit))
    with pytest.raises(dtsm.InputError, match="needs a model with surveys"):
        fit.survey_errors()

    rows = anchored.surveys.drop(columns="sd")
    changed = [
        anchored.replace(survey_sd=1),
        anchored.replace(surveys=rows.assign(value=rows["value"] + 1e-9)),
    ]
    assert len({own_seed(each, 0) for each in (anchored, fit.model, *changed)}) == 4
    assert own_seed(loaded.model, 0) == own_seed(anchored, 0)


def test_rows_that_the_sample_cannot_use_are_left_out_with_a_note(model):
    rows = varied_rows().assign(available=pd.to_datetime([None, None, None, None, "1991-03-01"]))
    later = model.replace(panel=dtsm.read_yields(model.panel, start="1970"), surveys=rows)
    assert later.surveys["value"].tolist() == [6.5, 7.5, 8.0]
    assert [note for note in later.replace(panel=later.panel).panel.notes if "Surveys" in note] == [
        "Surveys: used 3 rows from 1975-07 to 1980-01.",
        "Surveys: left out 1 row outside the sample.",
        "Surveys: left out 1 row not yet available at its end.",
    ]
    with pytest.warns(UserWarning, match="The surveys have no effect"):
        assert "no effect" in model.replace(surveys=rows[4:]).panel.doubts[-1]


@pytest.mark.parametrize(("scale", "words"), [(0.01, "Multiply"), (100, "percent")])
def test_surveys_in_other_units_are_refused(scale, words, model):
    with pytest.raises(dtsm.InputError, match=words):
        model.replace(surveys=varied_rows()[3:4].assign(value=3 * scale))


def test_the_papers_samplers_say_that_they_cannot_take_surveys(anchored):
    for sampler, model in [("gvs", anchored), ("gibbs", anchored.replace(restrictions="none"))]:
        with pytest.raises(dtsm.InputError, match="cannot take surveys"):
            dtsm.fit(model, sampler)


def test_surveys_that_the_model_cannot_match_raise_a_warning(anchored, anchored_fit):
    rows = like_the_spf(anchored.panel)
    rows["value"] += (rows["first"] == 12) * np.resize([2, 2, 2, -2, -2, -2], len(rows))
    with pytest.warns(UserWarning, match=r"disagree\. For the 3m yield 12 to 14 months ahead"):
        fit = dtsm.fit(anchored.replace(surveys=rows, survey_sd=0.5), draws=1000, progress=False)
    assert "disagree" in str(fit.summary())
    assert "disagree" not in str(anchored_fit.summary())


def test_sensitivity_shows_the_band_widen_with_the_surveys_error(anchored):
    assert list(anchored.spec.varied_arguments()) == ["g", "survey_sd"]
    table = dtsm.prior_sensitivity(anchored, survey_sd=[1, 8], draws=1000, progress=False)
    narrow, wide = (table["upper"] - table["lower"]).iloc[:2]
    assert wide > 1.3 * narrow


@pytest.mark.slow
def test_one_row_states_a_view(model):
    view = {"date": "1991-02-28", "maturity": 1, "first": 0, "last": 119, "value": 4.0, "sd": 0.1}
    fit = dtsm.fit(model.replace(surveys=view), progress=False)
    assert fit.converged
    assert fit.survey_errors()["model"].item() == pytest.approx(4.0, abs=0.1)
    assert fit.risk_neutral_yields(120)["mean"].iloc[-1] == pytest.approx(4.0, abs=0.2)


@pytest.mark.parametrize("name", ["surveys", "surveys_unrestricted"])
def test_the_reference_posteriors(name):
    case = reference("anchored")[name]
    panel = dtsm.read_yields(
        shared_path("data", case["file"]), case["maturities"], case["start"], case["end"]
    )
    surveys = shared_path("data", case["surveys"])
    fit = dtsm.fit(dtsm.JSZ(panel, restrictions=case["restrictions"], surveys=surveys), progress=False)
    assert fit.converged
    assert fit.sample.facts["steps_per_draw"] == 1
    assert worst_ess(fit) > 2000
    assert_moments(fit.record.params["phi_q"], case["phi_q"])
    assert_moments(largest_root(fit.record.draws.model.p.transition), case["largest_p_eigenvalue"])
    rate, ends = (
        split_rates(fit.record.draws, 0, [120]).term_premium,
        fit.model.factors.iloc[[0, -1]].to_numpy(),
    )
    assert_moments(rate.intercept + rate.slope[:, 0] @ ends.T, case["term_premium_120m_first_and_last_date"])
    if fit.model.is_selecting:
        np.testing.assert_allclose(fit.inclusion_probabilities(), case["inclusion"], atol=0.02)
        found = dict(fit.model_probabilities()[["free", "probability"]].to_numpy())
        for each in case["models"]:
            assert found[tuple(each["free"])] == pytest.approx(each["probability"], abs=0.02)
