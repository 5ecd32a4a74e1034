"""Published term premia, from files or from their publishers' sites."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from dtsm_jax.data.maturities import describe, label
from dtsm_jax.data.premia import read_premia
from dtsm_jax.data.tables import sources
from dtsm_jax.datasets.downloads import Download, cached
from dtsm_jax.datasets.hosts import KIM_WRIGHT, NEW_YORK
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import cache_folder

PremiaSource: TypeAlias = sources.One | Iterable[sources.One] | None

_FILES = {"ACMTermPremium.xls": NEW_YORK, "feds200533.csv": KIM_WRIGHT}
_MATURITIES = range(12, 121, 12)
_TIMEOUT = 30


class Published(NamedTuple):
    """The premia of one maturity, by the name of their model, and what kept any from being had."""

    series: dict[str, pd.Series]
    faults: list[str]


def published_premia(source: PremiaSource, maturity: float, dates: pd.DatetimeIndex) -> Published:
    """Return the premia in some files, or "us" for the downloads, over the span of a sample's dates.

    A file that will not do is an error. A download that fails is only a fault, so that it stops no work.
    """
    given = [] if source is None else sources.listed(source)
    files = [each for each in given if not _is_us(each)]
    found, faults = [read_premia(each) for each in files], list[str]()
    if len(files) < len(given):
        if maturity not in _MATURITIES:
            raise InputError(f"The published premia are for 1 to 10 whole years, not {label(maturity)}.")
        found += [read_premia(path) for name in _FILES if (path := _downloaded(name, dates[-1], faults))]
    held = sorted({months for each in found for _, months in each})
    if held and maturity not in held:
        raise InputError(f"The published premia are for {describe(held)}, not {label(maturity)}.")

    series: dict[str, pd.Series] = {}
    for each in found:
        for (name, months), values in each.items():
            if months == maturity:
                series[name] = series[name].combine_first(values) if name in series else values
    for name, values in list(series.items()):
        series[name] = _on_dates(values, dates)
        if series[name].empty:
            faults.append(f"The {name} premium has no date in the sample: {_span(values.index)}.")
    return Published({name: values for name, values in series.items() if len(values)}, faults)


def _is_us(source: sources.One) -> bool:
    return isinstance(source, str) and source.lower() == "us" and not os.path.isfile(source)


def _span(dates: pd.Index) -> str:
    return f"it runs from {dates[0]:%Y-%m} to {dates[-1]:%Y-%m}"


def _on_dates(values: pd.Series, dates: pd.DatetimeIndex) -> pd.Series:
    """Return the values on a daily sample's dates, or else the last in each date's month."""
    months = dates.to_period("M")
    if months.has_duplicates:
        return values.reindex(dates).dropna()
    return values.groupby(values.index.to_period("M")).last().reindex(months).set_axis(dates).dropna()


def _downloaded(name: str, last: pd.Timestamp, faults: list[str]) -> Path | None:
    """Return a file in the cache. A copy from before the sample's last date is downloaded again."""
    host, path = _FILES[name], cache_folder() / name
    advice = f"Download {host.address} yourself, and pass its path: `dtsm report FIT --published {name}`."
    is_stale = path.exists() and (path.stat().st_mtime < last.timestamp() or not _is_readable(path))
    try:
        return cached(Download(host, "", name, _dates, advice), is_stale, True, _TIMEOUT)
    except InputError as error:
        faults.append(str(error))
    return path if _is_readable(path) else None


def _is_readable(path: Path) -> bool:
    try:
        return bool(read_premia(path))
    except InputError:
        return False


def _dates(path: Path) -> pd.DatetimeIndex:
    return max((values.index for values in read_premia(path).values()), key=len)
