"""The ACM regressions, against pyacm, the published series and a known truth."""

import numpy as np
import pandas as pd
import pytest
from pyacm import NominalACM

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from tests.support import shared_path

YEARS = list(range(12, 121, 12))


def svensson(dates, seed=0):
    """Return made-up parameters, and their yields at every monthly maturity."""
    rng, state, rows = np.random.default_rng(seed), np.zeros(5), []
    for _ in dates:
        rows.append(state := 0.95 * state + rng.normal(0, [0.2, 0.3, 0.4, 0.4, 0.03]))
    table = pd.DataFrame(
        np.array([6, -2, 0, 0, 1.5]) + rows, dates, ["BETA0", "BETA1", "BETA2", "BETA3", "TAU1"]
    ).assign(TAU2=8.0)
    b0, b1, b2, b3, *taus = table.to_numpy().T[..., None]
    first, second = (np.arange(1, 121) / 12 / tau for tau in taus)
    slope, other = ((1 - np.exp(-each)) / each for each in (first, second))
    yields = b0 + b1 * slope + b2 * (slope - np.exp(-first)) + b3 * (other - np.exp(-second))
    return table, pd.DataFrame(yields, dates, range(1, 121))


@pytest.fixture(scope="module")
def curves():
    return svensson(pd.date_range("1990-01", periods=300, freq="ME", name="date"))


def premia(estimate):
    return estimate.term_premium(YEARS).xs("mean", axis=1, level=1)


@pytest.mark.parametrize("n_factors", [4, 5])
def test_the_premia_are_pyacms(n_factors, curves):
    theirs = NominalACM(curves[1] / 100, n_factors=n_factors, selected_maturities=[6, *YEARS])
    ours = dtsm.acm(dtsm.YieldPanel(curves[1]), n_factors)
    np.testing.assert_allclose(premia(ours), 100 * theirs.tp[YEARS], atol=1e-7)
    np.testing.assert_allclose(ours.fitted_yields(120)["mean"], 100 * theirs.miy[120], atol=1e-4)


def test_the_published_premia():
    ours = premia(dtsm.acm(dtsm.read_yields(shared_path("data", "acm_fitted_yields.csv"), end="2025-06")))
    theirs = pd.read_csv(shared_path("data", "acm_term_premium.csv"), index_col=0)
    np.testing.assert_allclose(ours, theirs, atol=0.01)


def test_svensson_parameters_and_a_few_maturities_serve_too(curves):
    exact = premia(dtsm.acm(dtsm.YieldPanel(curves[1])))
    np.testing.assert_allclose(premia(dtsm.acm(curves[0])), exact, atol=1e-6)
    few = dtsm.acm(dtsm.YieldPanel(curves[1][[1, 3, 6, 12, 24, 36, 60, 84, 120]]))
    np.testing.assert_allclose(premia(few), exact, atol=0.05)
    assert "Filled every monthly maturity" in few.model.panel.notes[-1]
    assert "extrapolated from 1y" in dtsm.acm(dtsm.YieldPanel(curves[1][YEARS])).model.panel.doubts[0]


def test_daily_yields_get_the_monthly_estimate():
    daily = svensson(pd.bdate_range("1990-01-01", "1994-12-30", name="date"))[1]
    ours, monthly = premia(dtsm.acm(daily)), premia(dtsm.acm(daily.resample("ME").last()))
    assert len(ours) == len(daily)
    np.testing.assert_allclose(ours.resample("ME").last(), monthly, atol=1e-9)


def test_bootstrap_bands_have_the_least_squares_width_and_keep_the_estimate(curves):
    point, banded = (dtsm.acm(dtsm.YieldPanel(curves[1]), bootstrap=count) for count in (0, 400))
    table = banded.decomposition()
    np.testing.assert_allclose(table["term_premium", "mean"], point.term_premium()["mean"])
    assert (table["term_premium", "upper"] > table["term_premium", "lower"] + 0.1).all()
    np.testing.assert_allclose(banded.scenario(None, [60], [3])["mean"], point.forecast([60], [3])["mean"])
    lagged, sigma = point.record.dated.factors[0, :-1], point.record.params["sigma"][0]
    errors = np.sqrt(np.outer(np.diag(sigma @ sigma.T), np.diag(np.linalg.inv(lagged.T @ lagged))))
    assert 0.9 < np.median(banded.record.params["phi"].std(axis=0) / errors) < 1.4


def test_an_estimate_that_misses_the_curve_says_so(curves):
    with pytest.warns(UserWarning, match="The ACM estimate misses"):
        assert dtsm.acm(dtsm.YieldPanel(curves[1]), 1).model.panel.doubts


def test_bad_input_is_named(curves):
    for panel, words in [
        (dtsm.YieldPanel(curves[1][[12, 60, 120]]), "at least 5 maturities"),
        (dtsm.YieldPanel(curves[1][:20]), "at least 36 months"),
        (dtsm.YieldPanel(curves[1].drop(curves[1].index[50])), "no row for 1994-03"),
        (dtsm.YieldPanel(curves[1][2::3], "quarterly"), "monthly or daily"),
    ]:
        with pytest.raises(dtsm.InputError, match=words):
            dtsm.acm(panel)
    with pytest.raises(dtsm.InputError, match="no prior or likelihood"):
        dtsm.fit(dtsm.acm(curves[1]).model)


def test_the_command_and_a_comparison_write_their_pages(curves, fit, tmp_path, capsys):
    curves[0].to_csv(tmp_path / "svensson.csv")
    assert main(["fit", str(tmp_path / "svensson.csv"), "--model", "acm", "--out", str(tmp_path)]) == 0
    assert "ACM regressions with 5 factors" in capsys.readouterr().out
    ours = dtsm.acm(curves[0])
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "term_premium.csv")["mean"], premia(ours)[120], atol=1e-5
    )
    page = dtsm.report(dtsm.compare({"JSZ": fit, "<b>ACM": ours}), tmp_path).read_text()
    assert "JSZ and &lt;b&gt;ACM differ by" in page
    assert main(["fit", "--model", "acm", "--draws", "9", "--out", str(tmp_path)]) == 2
