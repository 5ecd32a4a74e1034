"""Yield curves from their publishers' sites."""

import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import Date
from dtsm_jax.data.read import read_yields
from dtsm_jax.datasets.downloads import Download, cached
from dtsm_jax.datasets.hosts import BOARD, FRED
from dtsm_jax.support.errors import InputError

_GSW_FILE = "feds200628.csv"
_CONSTANT_MATURITIES = ("DGS3MO", "DGS6MO", "DGS1", "DGS2", "DGS3", "DGS5", "DGS7", "DGS10")


def fetch_gsw(
    maturities: Iterable[Maturity] | None = None,
    start: Date | None = None,
    end: Date | None = None,
    frequency: str | None = None,
    *,
    refresh: bool = False,
    download: bool = True,
    timeout: float = 30,
    **options: Any,
) -> YieldPanel:
    """Return the US zero-coupon curve of Gürkaynak, Sack and Wright (2007), from the Federal Reserve Board.

    Args:
        refresh: Download again, even if there is a cached copy.
        download: If False, use the cache or raise an `InputError`.
        timeout: How many seconds to wait for the server to answer.
        options: Like the first four arguments, these go to `read_yields`.
    """
    file = Download(BOARD, "", _GSW_FILE, _dates, _advice(BOARD.address, _GSW_FILE))
    return _read(
        [cached(file, refresh, download, timeout)],
        "Gürkaynak, Sack and Wright, Federal Reserve Board",
        maturities,
        start,
        end,
        frequency,
        **options,
    )


def fetch_fred(
    series: str | Iterable[str] = _CONSTANT_MATURITIES,
    maturities: Iterable[Maturity] | None = None,
    start: Date | None = None,
    end: Date | None = None,
    frequency: str | None = None,
    *,
    refresh: bool = False,
    download: bool = True,
    timeout: float = 30,
    **options: Any,
) -> YieldPanel:
    """Return zero-coupon yields bootstrapped from FRED's constant-maturity Treasury series.

    `series` are codes such as "DGS10", by default those from 3 months to 10 years. See `fetch_gsw` for the
    rest.
    """
    codes = [str(code).strip().upper() for code in (series.split(",") if isinstance(series, str) else series)]
    if not codes or not all(re.fullmatch(r"[DW]?GS\d{1,2}(MO?|YR)?", code) for code in codes):
        raise InputError(
            f"series must name constant-maturity series such as DGS3MO or DGS10, not {series!r}."
        )
    advice = _advice(f"{FRED.address}?id={','.join(codes)}", "fredgraph.csv")  # One file with every series.
    files = [Download(FRED, f"?id={code}", f"{code}.csv", _dates, advice) for code in codes]
    paths = [cached(file, refresh, download, timeout) for file in files]
    return _read(
        paths, "FRED, Federal Reserve Bank of St. Louis", maturities, start, end, frequency, **options
    )


FETCHERS: dict[str, Callable[..., YieldPanel]] = {"gsw": fetch_gsw, "fred": fetch_fred}


def _advice(address: str, name: str) -> str:
    return f"Download {address} yourself, and pass its path: dtsm.read_yields('{name}') or `dtsm fit {name}`."


def _dates(path: Path) -> pd.DatetimeIndex:
    return read_yields(path).dates


def _read(paths: list[Path], source: str, *arguments: Any, **options: Any) -> YieldPanel:
    panel = read_yields(paths, *arguments, **options)
    panel.source = source
    day = time.strftime("%Y-%m-%d", time.localtime(min(path.stat().st_mtime for path in paths)))
    return panel.noting(f"Downloaded on {day}. Use refresh=True (--refresh) for newer data.")
