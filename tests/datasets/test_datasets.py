"""The embedded data, and downloads from a local server."""

import email.utils
import http.server
import io
import re
import shlex
import threading
import time
import urllib.request

import numpy as np
import pandas as pd
import pytest

import dtsm_jax as dtsm
from dtsm_jax.cli import main
from dtsm_jax.datasets import transfer

OLD = b"Date,SVENY01,SVENY10\n2020-01-31,1.5,2.5\n2020-02-28,1.6,2.6\n"
NEW = OLD + b"2020-03-31,1.7,2.7\n"


def fred_table(codes):
    """Return the embedded yields in FRED's layout, under the codes that were asked for."""
    frame = dtsm.datasets.mcculloch_kwon().to_frame().loc["1980":].iloc[:, -len(codes) :]
    return frame.set_axis(codes, axis=1).rename_axis("observation_date").to_csv().encode()


@pytest.fixture
def pauses(monkeypatch):
    """Return the seconds that downloads have slept, which they do not really."""
    monkeypatch.setattr(transfer, "sleep", (slept := []).append)
    return slept


@pytest.fixture
def server(tmp_path, monkeypatch, pauses):
    """Return a server whose `reply` is a status, a body, and the length that it claims.

    It first gives its `refusals`, each a status and a Retry-After header.
    """

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            local.paths.append(self.path)
            local.agents.append(self.headers["User-Agent"])
            if local.refusals:
                status, retry_after = local.refusals.pop(0)
                self.send_response(status)
                if retry_after:
                    self.send_header("Retry-After", retry_after)
                return self.end_headers()
            if local.reply is None:
                return local.is_done.wait(5)
            status, body, length = local.reply
            self.send_response(status)
            if length:
                self.send_header("Content-Length", str(length))
            self.end_headers()
            return self.wfile.write(body.replace(b"CODE", self.path.partition("=")[2].encode()))

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as local:
        local.paths, local.reply, local.is_done = [], (200, OLD, len(OLD)), threading.Event()
        local.agents, local.refusals = [], []
        for name in ("GSW", "FRED"):
            monkeypatch.setenv(f"DTSM_{name}_URL", f"http://127.0.0.1:{local.server_port}/{name}")
        monkeypatch.setenv("DTSM_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=local.serve_forever, args=[0.01]).start()
        yield local
        local.is_done.set()
        local.shutdown()


def test_embedded_yields():
    panel = dtsm.datasets.mcculloch_kwon()
    assert (
        panel.describe() == "531 monthly dates, 1946-12 to 1991-02; 1m, 2m, 3m, 5m, 6m, 11m, 1y, 3y, 5y, 10y"
    )


def test_a_download_is_cached_until_it_is_refreshed(server):
    assert len(dtsm.datasets.fetch_gsw()) == 2
    server.reply = 200, NEW, len(NEW)
    assert len(dtsm.datasets.fetch_gsw()) == 2
    assert len(server.paths) == 1
    assert dtsm.datasets.fetch_gsw(["10y"], refresh=True).to_frame()[120].tolist() == [2.5, 2.6, 2.7]


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((200, NEW[:-4], len(NEW)), "cut off"),
        ((200, NEW[:-2], None), "cut off"),
        ((200, OLD[:-19], None), "fewer dates"),
        ((200, b"<html>Try later</html>\n", None), "web page"),
        ((200, b"Access denied\n", None), "no column or row of dates"),
        ((503, b"", None), "Service Unavailable"),
        (None, "timed out"),
    ],
)
def test_a_bad_download_leaves_the_cache(reply, cause, server, tmp_path):
    dtsm.datasets.fetch_gsw()
    server.reply = reply
    with pytest.raises(dtsm.InputError, match=f"{cause}.*cached copy is intact"):
        dtsm.datasets.fetch_gsw(refresh=True, timeout=0.2 if reply is None else 30)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [OLD]


def test_offline_the_message_says_what_to_download(server, capsys):
    with pytest.raises(dtsm.InputError, match="download is False"):
        dtsm.datasets.fetch_gsw(download=False)
    assert not server.paths
    server.shutdown()
    server.socket.close()
    assert main(["fit", "gsw"]) == 2
    assert "/GSW yourself, and pass its path" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("source", ["gsw", "fred"])
def test_the_offline_advice_can_be_followed(source, server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    server.refusals = [(403, None)]
    assert main(["fit", source]) == 2
    advice = capsys.readouterr().err
    address, call, command = re.search(r"Download (\S+) .*: (dtsm\.\S+) or `dtsm (.*)`", advice).groups()

    if source == "fred":
        body = fred_table(address.partition("?id=")[2].split(","))
    else:
        body = fred_table([f"SVENY{years:02}" for years in (1, 2, 3, 4, 5, 7, 10)])
    server.reply = 200, body, len(body)
    urllib.request.urlretrieve(address, {"gsw": "feds200628.csv", "fred": "fredgraph.csv"}[source])

    assert main([*shlex.split(command), "--draws", "20"]) == 0
    fitted = dtsm.load("dtsm_fit/posterior.nc").model.panel.to_frame()
    assert len(fitted.columns) == {"gsw": 7, "fred": 8}[source]
    np.testing.assert_array_equal(fitted, eval(call).to_frame())


def test_each_host_gets_the_user_agent_that_it_answers(server):
    dtsm.datasets.fetch_gsw()
    server.reply = 200, b"observation_date,CODE\n2020-01-31,4.00\n", None
    dtsm.datasets.fetch_fred("DGS1")
    assert [agent.partition("/")[0] for agent in server.agents] == ["dtsm_jax", "Python-urllib"]


@pytest.mark.parametrize(
    ("refusals", "expected"),
    [
        ([(500, None), (502, None), (504, None)], [1, 2, 4]),
        ([(429, "17")], [17]),
        ([(503, "soon"), (429, "-5"), (503, "Wed, 21 Oct 2015 07:28:00 GMT")], [1, 2, 4]),
    ],
)
def test_a_busy_server_is_tried_again(refusals, expected, server, pauses):
    server.refusals = list(refusals)
    assert len(dtsm.datasets.fetch_gsw()) == 2
    assert pauses == expected


def test_retry_after_may_be_a_date(server, pauses, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 1_700_000_000)
    server.refusals = [(429, email.utils.formatdate(1_700_000_045, usegmt=True))]
    dtsm.datasets.fetch_gsw()
    assert pauses == [45]


@pytest.mark.parametrize(
    ("refusal", "tries", "cause"),
    [
        ((503, None), 4, "Service Unavailable"),
        ((404, None), 1, "Not Found"),
        ((429, "3600"), 1, "3600 seconds"),
    ],
)
def test_trying_again_has_an_end(refusal, tries, cause, server):
    server.refusals = [refusal] * 10
    with pytest.raises(dtsm.InputError, match=f"{cause}.*yourself"):
        dtsm.datasets.fetch_gsw()
    assert len(server.paths) == tries


def test_a_workbook_needs_no_stated_length(server):
    workbook = io.BytesIO()
    pd.DataFrame({"value": [1.0]}).to_excel(workbook)
    server.reply = 200, workbook.getvalue(), None
    assert transfer.get(f"http://127.0.0.1:{server.server_port}/", None, 30) == workbook.getvalue()


def test_the_command_knows_the_data_sets_by_name(server, capsys):
    assert main(["data", "gsw", "--maturities", "1y"]) == 0
    assert capsys.readouterr().out == "date,12m\n2020-01-31,1.5\n2020-02-29,1.6\n"
    assert main(["data", "gsw", "--refresh"]) == 0
    assert len(server.paths) == 2


def test_fred_series_are_joined_and_bootstrapped(server):
    server.reply = 200, b"observation_date,CODE\n2020-01-30,\n2020-01-31,4.00\n", None
    frame = dtsm.datasets.fetch_fred(["dgs1", "DGS5"]).to_frame()
    assert frame.iloc[0].to_dict() == pytest.approx({12: 3.960525, 60: 3.960525})
    assert server.paths == ["/FRED?id=DGS1", "/FRED?id=DGS5"]
    with pytest.raises(dtsm.InputError, match="constant-maturity"):
        dtsm.datasets.fetch_fred("UNRATE")
