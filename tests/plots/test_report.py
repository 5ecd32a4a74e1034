"""Figures and the HTML report."""

import json
import pickle
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import dtsm_jax as dtsm
from dtsm_jax.cli import main

HOSTILE = '<script>alert(1)</script>"><img src=x> $\\frac{$ =SUM(A1)' + "x" * 120

FRAME = """<body><iframe src="report.html" style="width:{width}px;height:800px;border:0" onload="
const page = this.contentDocument;
page.querySelectorAll('details').forEach(each => each.open = true);
document.body.textContent = JSON.stringify({{
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  images: [...page.images].map(each => [each.naturalWidth, each.clientWidth]),
  scripts: page.scripts.length,
  sections: [...page.querySelectorAll('h2')].map(each => each.textContent)}})"></iframe>"""


def axes():
    return Figure(layout="constrained").subplots()


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    """A saved fit of a file with an awkward name, and its report."""
    folder, copy = tmp_path_factory.mktemp("report"), pickle.loads(pickle.dumps(fit))
    copy.model.full_panel.source = HOSTILE
    copy.save(folder / "posterior.nc")
    assert main(["report", str(folder)]) == 0
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "decomposition",
        "term_premium",
        "factor_paths",
        "fit_errors",
        "forecast",
        "impulse_responses",
        "inclusion",
        "loadings",
        "model_probabilities",
        "rate_volatility",
        "volatility",
    ],
)
def test_figures_draw_on_the_given_axes_with_a_title_and_units(name, fit):
    ax = axes()
    assert getattr(dtsm.plots, name)(fit, ax=ax) is ax
    assert ax.get_title("left")
    assert ax.get_ylabel()
    assert ax.has_data()


def test_figures_show_the_fits_numbers(fit):
    line = dtsm.plots.decomposition(fit, 60, ax=axes()).get_lines()[2]
    assert line.get_label() == "Term premium"
    np.testing.assert_allclose(line.get_ydata(), fit.term_premium(60)["mean"])
    grid = dtsm.plots.inclusion(fit, ax=axes()).collections[0].get_array().reshape(3, 4)
    assert grid[0, 2] == fit.inclusion_probabilities()[7]


def test_names_stay_text_in_figures(fit):
    fits = dtsm.compare({"$\\frac{$": fit, "_second": fit})
    for ax in (
        dtsm.plots.comparison(fits, ax=axes()),
        dtsm.plots.intervals(fits.persistence(), ax=axes()),
    ):
        ax.figure.draw_without_rendering()
        assert len(ax.get_legend().get_texts()) == 2


def test_the_report_opens_with_the_premium_and_needs_no_network(fit, folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert (
        re.search(r'</h1>\s*<p class="headline">([-\d.]+)%', page)[1]
        == f"{fit.term_premium()['mean'].iloc[-1]:.2f}"
    )
    assert set(re.findall(r'(?:src|srcset|href)="(\w+)', page)) == {"data"}
    assert "&lt;script&gt;alert(1)" in page


@pytest.mark.skipif(not shutil.which("chromium"), reason="Install Chromium to test the page's layout.")
@pytest.mark.parametrize("width", [360, 1280])
def test_the_report_fits_the_screen(width, folder, tmp_path):
    (folder / "frame.html").write_text(FRAME.format(width=width))
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking"
    flags += " --allow-file-access-from-files --dump-dom"
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", (folder / "frame.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    found = json.loads(re.search(r"<body>(\{.*\})", shown)[1])
    assert (found["overflow"], found["scripts"], len(found["images"])) == (0, 0, 8)
    assert all(0.6 * natural < drawn <= width for natural, drawn in found["images"])
    assert found["sections"][:3] == [
        "What moved the yield",
        "The expected short rate",
        "Which risks are priced",
    ]
