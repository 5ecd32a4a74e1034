"""Forecasters' expectations from their publisher's site."""

from pathlib import Path

import pandas as pd

from dtsm_jax.data.surveys import read_surveys
from dtsm_jax.datasets.downloads import Download, cached
from dtsm_jax.datasets.hosts import PHILADELPHIA

_FILES = ("mean_tbill_level.xlsx", "mean_bill10_level.xlsx")


def fetch_spf(*, refresh: bool = False, download: bool = True, timeout: float = 30) -> pd.DataFrame:
    """Return the Survey of Professional Forecasters' mean forecasts of the US three-month bill rate.

    The rows are those of `read_surveys`: two and four quarters ahead, and the average over ten years.

    Args:
        refresh: Download again, even if there is a cached copy.
        download: If False, use the cache or raise an `InputError`.
        timeout: How many seconds to wait for the server to answer.
    """
    slash = "" if PHILADELPHIA.address.endswith("/") else "/"
    advice = (
        f"Download {' and '.join(PHILADELPHIA.address + slash + name for name in _FILES)} yourself into a "
        "folder named surveys, and pass its path: dtsm.read_surveys('surveys') or `--surveys surveys`."
    )
    files = [Download(PHILADELPHIA, slash + name, name, _dates, advice) for name in _FILES]
    return read_surveys([cached(file, refresh, download, timeout) for file in files])


def _dates(path: Path) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(read_surveys(path)["date"])
