"""The report's changes, expected path, surveys and published premia."""

import functools
import http.server
import re
import threading

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from tests.plots.test_report import axes


def test_the_summary_splits_the_last_month_and_year(fit):
    parts = 100 * fit.decomposition().xs("mean", axis=1, level=1)
    for since in ("1991-01", "1990-02"):
        shown = re.search(rf"^{since} +(\S+) +(\S+) +(\S+)", repr(fit.summary()), re.MULTILINE).groups()
        expected = parts.iloc[-1] - parts.loc[since].iloc[0]
        np.testing.assert_allclose(np.array(shown, float), expected, atol=0.5)


def test_the_expected_path_is_the_mean_of_the_forecast(fit):
    path = dtsm.plots.expected_short_rate(fit, 24, ax=axes()).get_lines()[1].get_ydata()
    np.testing.assert_allclose(path[1:], fit.short_rate_forecast(24)["mean"])


def test_a_wide_band_is_called_so(fit):
    latest = fit.term_premium().iloc[-1]
    assert ("too uncertain" in repr(fit.summary(0.5))) == (latest["upper"] - latest["lower"] > 2)


def test_published_premia_are_those_of_the_maturity_at_each_months_end(fit):
    days = pd.to_datetime(["1990-01-02", "1990-01-31", "1990-02-28"])
    table = pd.DataFrame({"THREEFYTP0100.B": [1.0, 2.0, 3.0], "THREEFYTP1000.B": [4.0, 5.0, 6.0]}, days)
    for maturity, expected in ((12, [2, 3]), (120, [5, 6])):
        line = dtsm.plots.term_premium(fit, maturity, published=table, ax=axes()).get_lines()[1]
        assert (line.get_label(), line.get_ydata().tolist()) == ("Kim-Wright", expected)
    with pytest.raises(dtsm.InputError, match="not 5y"):
        dtsm.plots.term_premium(fit, 60, published=table)


def test_a_bad_file_is_refused_before_the_fit(offline, monkeypatch, capsys):
    monkeypatch.setattr(dtsm, "fit", None, raising=False)
    assert main(["fit", "--published", "absent.csv"]) == 2
    assert "absent.csv" in capsys.readouterr().err


@pytest.mark.slow
def test_one_command_downloads_all_and_outlives_a_failed_download(
    panel, offline, tmp_path, monkeypatch, capsys
):
    (site := tmp_path / "site").mkdir()
    yields = panel.to_frame()
    yields.to_csv(site / "curve.csv")
    asked = yields.loc["1985":].iloc[::3]
    when = pd.DataFrame({"YEAR": asked.index.year, "QUARTER": asked.index.quarter})
    when.assign(TBILL4=asked[6].to_numpy()).to_excel(site / "mean_tbill_level.xlsx", index=False)
    when.assign(BILL10=asked[120].to_numpy() - 1.5).to_excel(site / "mean_bill10_level.xlsx", index=False)
    (site / "kw.csv").write_text("Date,THREEFYTP1000.B\n1990-01-31,1.5\n1990-02-28,1.75\n")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=site)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as local:
        for name, file in {"GSW": "curve.csv", "SPF": "", "KW": "kw.csv", "ACM": "absent"}.items():
            monkeypatch.setenv(f"DTSM_{name}_URL", f"http://127.0.0.1:{local.server_port}/{file}")
        threading.Thread(target=local.serve_forever, args=[0.01]).start()
        try:
            assert (
                main(
                    [
                        "fit",
                        "gsw",
                        "--start",
                        "1980",
                        "--surveys",
                        "spf",
                        "--published",
                        "us",
                        "--draws",
                        "200",
                    ]
                )
                == 0
            )
        finally:
            local.shutdown()
    assert "Cannot get ACMTermPremium.xls" in capsys.readouterr().err
    page = (tmp_path / "dtsm_fit" / "report.html").read_text(encoding="utf-8")
    assert "Kim-Wright gave 1.75% in 1990-02" in page
    assert 'alt="Surveys (points)' in page
    assert len(dtsm.datasets.fetch_spf(download=False)) == 2 * len(asked)
