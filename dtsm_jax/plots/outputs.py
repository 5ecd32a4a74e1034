"""The report, and the other files that the commands leave in their folders."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dtsm_jax.core.model import Model
from dtsm_jax.datasets.premia import PremiaSource, Published, published_premia
from dtsm_jax.plots.backtest_report import backtest_report
from dtsm_jax.plots.estimate_report import comparison_report, estimate_report
from dtsm_jax.plots.report import fit_report
from dtsm_jax.plots.scenarios import scenario_page
from dtsm_jax.results.backtest import Backtest, Bounds
from dtsm_jax.results.comparison import Comparison
from dtsm_jax.results.economics import Economics
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.scenarios import Scenario
from dtsm_jax.results.sequential import Sequential
from dtsm_jax.results.summary import headline_maturity
from dtsm_jax.support.checks import band_probability
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import replacing, require_folder


def report(
    result: Economics | Comparison | Sequential | Backtest,
    path: str | os.PathLike[str] = "report.html",
    prob: float = 0.95,
    *,
    risk_aversion: float = 3,
    bounds: Bounds = None,
    published: PremiaSource = None,
) -> Path:
    """Write a report as one HTML file, and return its path. A path that is no such file is taken as a folder.

    A comparison gets its models' premia side by side, and a sequential state the report of its latest
    posterior. `risk_aversion` and `bounds` are for a backtest. `published` draws the ACM and Kim-Wright
    premia beside a fit's: "us" to download them, or files. If a download fails, the report is written without
    it, and a warning says so.
    """
    if not isinstance(result, Economics | Comparison | Sequential | Backtest):
        raise InputError(
            f"Pass a fit, a comparison, a sequential state or a backtest, not a {type(result).__name__}."
        )
    target = Path(path).expanduser()
    target = target if target.suffix.lower() in (".html", ".htm") else target / "report.html"
    require_folder(target.parent)
    if isinstance(result, Backtest | Comparison):
        if published is not None:
            raise InputError("published applies to the report of a fit, not of a backtest or a comparison.")
        if isinstance(result, Comparison):
            return _written(target, comparison_report(result, band_probability(prob)))
        return _written(target, backtest_report(result, risk_aversion, bounds))
    prob, others = band_probability(prob), premia_for(result.model, published)
    _written(target, _page(result.to_fit() if isinstance(result, Sequential) else result, prob, others))
    for fault in others.faults:
        warnings.warn(fault, stacklevel=2)
    return target


def premia_for(model: Model, published: PremiaSource) -> Published:
    """Return the published premia that go with a model's report."""
    return published_premia(published, headline_maturity(model), model.panel.dates)


def _page(result: Economics, prob: float, published: Published) -> str:
    return (
        fit_report(result, prob, published)
        if isinstance(result, Fit)
        else estimate_report(result, prob, published)
    )


def _written(target: Path, content: str) -> Path:
    with replacing(target) as scratch:
        scratch.write_text(content, encoding="utf-8")
    return target


def write_backtest(test: Backtest, folder: Path, risk_aversion: float, bounds: Bounds) -> list[Path]:
    """Write the files of `dtsm backtest`, and return their paths."""
    if test.state:
        test.state.save(folder / "state.nc")
    weights = test.weights(risk_aversion, bounds).set_axis(["weight", "benchmark_weight"], axis=1)
    tables = {
        "scores.csv": test.scores(risk_aversion, bounds),
        "yield_scores.csv": test.yield_scores(),
        "forecasts.csv": test.forecasts.to_dataframe(weights.index.names).join(weights),
    }
    for name, table in tables.items():
        write_table(table, folder / name)
    page = report(test, folder / "report.html", risk_aversion=risk_aversion, bounds=bounds)
    return [*[folder / "state.nc"] * bool(test.state), *(folder / name for name in tables), page]


def write_outputs(result: Economics, folder: Path, prob: float, published: Published) -> list[Path]:
    """Write a fit's draws first, since the rest can be rebuilt from them. Return the paths."""
    draws, premium = folder / "posterior.nc", folder / "term_premium.csv"
    if isinstance(result, Fit):
        result.save(draws)
    write_table(_premium_table(result, prob), premium)
    page = _written(folder / "report.html", _page(result, prob, published))
    return [*[draws] * isinstance(result, Fit), premium, page]


def write_scenario(fit: Fit, given: Scenario, free: Scenario, folder: Path, prob: float) -> list[Path]:
    """Write the files of `dtsm scenario`, and return their paths."""
    draws, table, paths = given.draws(), folder / "scenario.csv", folder / "scenario.nc"
    parts = {
        part: given.table(part, prob)
        .assign(unconditional=free.table(part, prob)["mean"])
        .rename_axis(["horizon", "series"])
        for part in map(str, draws)
    }
    write_table(pd.concat(parts, names=["part"]).reset_index("series"), table)
    with replacing(paths) as scratch:
        draws.astype(np.float32).to_netcdf(scratch, engine="h5netcdf")
    return [table, paths, _written(folder / "scenario.html", scenario_page(fit, given, free, prob))]


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which no text can be taken for a spreadsheet's formula."""

    def as_text(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
        )

    with replacing(path) as scratch:
        table.round(dict.fromkeys(table.select_dtypes("number"), 6)).map(as_text).to_csv(scratch)


def _premium_table(fit: Economics, prob: float) -> pd.DataFrame:
    maturity = headline_maturity(fit.model)
    table = fit.term_premium(maturity, prob)
    table.insert(0, "maturity", maturity)
    table["fitted"] = fit.fitted_yields(maturity)["mean"]
    table["risk_neutral"] = table["fitted"] - table["mean"]
    if fit.model.spec.has_bound:
        table["shadow_rate"] = fit.shadow_rate()["mean"]
    return table
