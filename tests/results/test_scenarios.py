"""Scenarios, against a dense joint normal."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import special, stats

import dtsm_jax as dtsm
from dtsm_jax.analysis.rates import split_rates
from dtsm_jax.cli import main
from dtsm_jax.results.economics import economics_of
from dtsm_jax.results.record import Record
from dtsm_jax.support.batching import join, take
from tests.models.jsz.parts import small_model
from tests.models.jsz.test_macro import POINT

CONDITIONS = pd.DataFrame({3: [2.0, np.nan], "3y": [2.4, "2.0 ± 0.3"], "inflation": [np.nan, 4.0]}, [3, 8])


@pytest.fixture(scope="module")
def small():
    return small_model("macro")


def dense(small, params):
    """Return the conditions' density, the means and sds of a premium and of inflation, and a chance."""
    draws = dtsm.Economics(small, params).record.dated
    (mu, phi), sigma, state = take(draws.model.p, 0), draws.model.sigma[0], draws.factors[0, -1]
    means, loadings, effect = {}, {}, np.zeros((3, 37))
    for step in range(1, 13):
        state, effect = mu + phi @ state, phi @ effect
        effect[:, 3 * step - 3 : 3 * step] = sigma
        means[step], loadings[step] = state, effect
    split, macro = take(split_rates(draws, 0, [3, 36, 12]), 0), (small.macro.mean().item(), np.eye(3)[2])
    series = [
        (3, *take(split.fitted, 0)),
        (3, *take(split.fitted, 1)),
        (8, *take(split.fitted, 1)),
        (8, *macro),
    ]
    series += [(12, *take(split.term_premium, 2)), (12, *macro)]
    mean, root = (
        np.array([a + b @ means[h] for h, a, b in series]),
        np.array([b @ loadings[h] for h, _, b in series]),
    )
    root[2, -1], values = 0.3, np.array([2.0, 2.4, 2.0, 4.0])
    covariance = root @ root.T
    gain = np.linalg.solve(covariance[:4, :4], covariance[:4, 4:]).T
    sds = np.sqrt(np.diag(covariance[4:, 4:] - gain @ covariance[:4, 4:]))
    gap = values - mean[:4]
    chance = stats.chi2.sf(gap @ np.linalg.solve(covariance[:4, :4], gap), 4)
    return (
        stats.multivariate_normal.logpdf(values, mean[:4], covariance[:4, :4]),
        mean[4:] + gain @ gap,
        sds,
        chance,
    )


def test_one_draw_is_conditioned_exactly(small):
    ours, (log_density, means, sds, chance) = dtsm.Economics(small, POINT), dense(small, POINT)
    tables = [ours.scenario(CONDITIONS, [12], 12, part=part) for part in ("term_premium", "macro")]
    np.testing.assert_allclose([each["mean"].item() for each in tables], means, rtol=1e-9)
    assert tables[0].attrs["log_density"] == pytest.approx(log_density)
    assert tables[0].attrs["plausibility"] == pytest.approx(chance, abs=0.035)
    paths = ours.scenario_draws(CONDITIONS, 12, [3, 12])
    np.testing.assert_allclose(
        [paths["term_premium"][:, -1, 1].std(), paths["macro"][:, -1].std()], sds, rtol=0.05
    )
    np.testing.assert_allclose(paths["fitted"].sel(horizon=3, maturity=3), 2.0)
    np.testing.assert_allclose(paths["macro"].sel(horizon=8), 4.0)


def test_draws_are_weighed_by_the_conditions_density(small):
    points = [POINT, POINT | {"lambda0": np.array([0.15, 0.0])}]
    both = economics_of(Record(small, join([take(small.spec.checked_params(each), None) for each in points])))
    log_densities, means, *_ = zip(*(dense(small, each) for each in points), strict=True)
    found = both.scenario(CONDITIONS, [12], 12, part="term_premium")["mean"].item()
    assert found == pytest.approx(special.softmax(log_densities) @ np.array(means)[:, 0], abs=0.005)
    assert abs(found - np.mean(means, axis=0)[0]) > 0.02


def test_with_no_conditions_it_is_the_forecast(fit):
    for nothing in (None, pd.DataFrame(), pd.DataFrame({3: [np.nan]}, [12])):
        pd.testing.assert_frame_equal(fit.scenario(nothing, 3, seed=2), fit.forecast(3, seed=2))


def test_an_unlikely_scenario_says_so(fit):
    with pytest.warns(UserWarning, match="draws carry the weight"):
        assert fit.scenario({"3m": {1: 25}}, 1).attrs["plausibility"] == 0


@pytest.mark.parametrize(
    "text",
    [
        "horizon,3m,Inflation\n12,2,\n18,,4 +/- 0.5\n",
        "My scenario;;\n;;\n;3-month rate;inflation\n1 year;2,0%;\n18 months;;4 ± 0,5\n",
        "date\t3 mo\tinflation\n1953-04-01\t2.00\tNA\nOct 1953\t\t4+-0.5\n",
    ],
)
def test_a_table_is_read_as_typed(text, small):
    ours = dtsm.Economics(small, POINT)
    assert ours.scenario(io.StringIO(text), 2).equals(
        ours.scenario({3: {12: 2}, "inflation": {18: "4 ± 0.5"}}, 2)
    )


def test_a_workbook_cell_that_shows_a_percentage_is_read_as_it_shows(small, tmp_path):
    book, ours = openpyxl.Workbook(), dtsm.Economics(small, POINT)
    for row in (["months", "3m", "Inflation (%)", "1y"], [12, 0.02, 0.045, 2.1]):
        book.active.append(row)
    book.active["B2"].number_format, book.active["C2"].number_format = "0%", "0.0%"
    book.save(tmp_path / "c.xlsx")
    assert ours.scenario(tmp_path / "c.xlsx", 2).equals(
        ours.scenario({3: {12: 2}, "inflation": {12: 4.5}, 12: {12: 2.1}}, 2)
    )


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({3: {12: 2}, "3m": {"1953-04": 3}}, "contradict each other"),
        ({3: {12: 2}, 12: {12: 2}, 36: {12: 2}}, "outnumber the model's 2 factors"),
        ({"growth": {12: 2}}, "column 'growth'.*inflation"),
        ({3: {"1950-01": 2}}, "not after the last date"),
        ({3: {0: 2}}, "not after the last date"),
        ({3: {"2153-04": 2}}, "more than 100 years ahead"),
        ({3: {"soon": 2}}, "row 'soon'"),
        ({3: {12: "high"}}, "'high' in row '12'"),
        ({3: {12: 200}}, "percent"),
        ({3: 2.0}, "Give each series its horizons"),
    ],
)
def test_bad_conditions_are_named(conditions, words, small):
    with pytest.raises(dtsm.InputError, match=words):
        dtsm.Economics(small, POINT).scenario(conditions)


def test_the_command_writes_what_python_gives(fit, tmp_path, capsys):
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "c.csv").write_text("months,3m\n6,5%\n")
    arguments = [str(tmp_path / name) for name in ("fit.nc", "c.csv")]
    assert main(["scenario", *arguments, "--horizon", "6", "--out", str(tmp_path)]) == 0
    assert "the 3m yield at 5, 6m ahead (1991-08)" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "scenario.csv", index_col="part")
    np.testing.assert_allclose(table.loc["fitted", "upper"], fit.scenario({3: {6: 5}}, 6)["upper"], atol=1e-6)
    assert (tmp_path / "scenario.html").read_text().count("<img") == 3
