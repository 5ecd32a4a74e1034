"""Time and memory of reading yields, on made-up files of the size and shape of the Federal Reserve's."""

import argparse
import functools
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import dtsm_jax as dtsm
from benchmarks.common import Measure, cold_python, machine, print_measures

_DATES = 17_000
_TIME = """
import sys, time, dtsm_jax as dtsm
dtsm.read_yields(dtsm.datasets.mcculloch_kwon().to_frame())
start = time.process_time()
dtsm.read_yields(sys.argv[1])
print(time.process_time() - start)
"""
_REFUSE = """
import sys, dtsm_jax as dtsm
try:
    dtsm.read_yields(sys.argv[1])
except dtsm.InputError as error:
    sys.exit("limit" not in str(error))
sys.exit("not refused")
"""


def curves(n_dates: int, columns: list[str]) -> pd.DataFrame:
    """Return smooth daily yields."""
    level = 5 + 2 * np.sin(np.arange(n_dates) / 300)[:, None]
    values = level + np.random.default_rng(0).normal(0, 0.02, (n_dates, len(columns)))
    return pd.DataFrame(
        values.round(4), pd.bdate_range("1961-06-14", periods=n_dates, unit="us", name="Date"), columns
    )


def gsw_columns() -> list[str]:
    """Return 99 columns, of which 30 are zero-coupon yields."""
    by_year = [f"{code}{year:02}" for code in ("SVENF", "SVENPY", "SVENY") for year in range(1, 31)]
    return ["BETA0", "BETA1", "BETA2", "BETA3", "SVEN1F01", "SVEN1F04", "SVEN1F09", *by_year, "TAU1", "TAU2"]


def quickest(*calls: Callable[[], object]) -> list[float]:
    """Return the least processor time of each call, over rounds in which they take turns."""

    def seconds(call: Callable[[], object]) -> float:
        start = time.process_time()
        call()
        return time.process_time() - start

    return list(np.min([[seconds(call) for call in calls] for _ in range(5)], axis=0))


def against_pandas(name: str, path: Path, **options: str) -> Measure:
    """Return the time to read a file, as a multiple of `read_csv`'s when it is told the form."""
    ours, theirs = quickest(
        functools.partial(dtsm.read_yields, path), functools.partial(pd.read_csv, path, **options)
    )
    size = f"{path.stat().st_size / 1e6:.1f} MB"
    return Measure(
        f"{name}, {size}, against `pandas.read_csv`",
        f"{ours / theirs:.1f} times ({1000 * ours:.0f} ms)",
        "at most 5 times",
        ours <= 5 * theirs,
    )


def growth(usual: Path, tenfold: Path) -> Iterator[Measure]:
    """Yield the growth of time and of memory from a file to one ten times as long.

    Each read has a new process. Otherwise only the short file would find its memory already allocated.
    """
    seconds = [
        min(float(subprocess.check_output([sys.executable, "-c", _TIME, path])) for _ in range(3))
        for path in (usual, tenfold)
    ]
    script = "import sys, dtsm_jax as dtsm; read = dtsm.read_yields; [read(path) for path in sys.argv[1:]]"
    idle, small, large = (
        cold_python("-c", script, *map(str, paths)).peak_gb for paths in ([], [usual], [tenfold])
    )
    ratios = seconds[1] / seconds[0], (large - idle) / (small - idle)
    yield Measure(
        f"Ten times the dates in {usual.suffix[1:]}: time; memory",
        f"{ratios[0]:.1f} times ({seconds[1]:.1f} s); {ratios[1]:.1f} times ({large:.2f} GB)",
        "at most 12 times",
        max(ratios) <= 12,
    )


def refusals(folder: Path) -> Measure:
    """Return the most time and memory that it takes to refuse a file past each limit."""
    with (folder / "bytes.csv").open("wb") as file:
        file.truncate(2 * 10**9)
    (folder / "rows.csv").write_bytes(b"1,2\n" * 63_000_000)
    (folder / "cells.csv").write_bytes((b"1," * 1000 + b"\n") * 125_000)
    (folder / "columns.csv").write_bytes(b"1.234," * 39_000_000)
    (folder / "spaces.txt").write_bytes((b"1.25 " * 1000 + b"\n") * 50_000)
    with zipfile.ZipFile(folder / "unpacked.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", b" " * 300_000_000)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 1
    book.save(folder / "sparse.xlsx")
    seconds, peak = np.max([cold_python("-c", _REFUSE, str(path)) for path in folder.iterdir()], axis=0)
    return Measure(
        "Refusing a file past a limit, worst of seven",
        f"{seconds:.1f} s; {peak:.2f} GB",
        "seconds; 1 GB",
        seconds < 10 and peak < 1,
    )


def measures(folder: Path) -> Iterator[Measure]:
    """Write the files and yield each measure."""
    gsw, wide = curves(_DATES, gsw_columns()), curves(_DATES, [f"{year}Y" for year in range(1, 31)])
    gsw.to_csv(folder / "gsw.csv", float_format="%.7f")
    yield against_pandas("The Federal Reserve's layout", folder / "gsw.csv")
    wide.to_csv(folder / "german.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    yield against_pandas(
        "Semicolons, decimal commas and day-first dates", folder / "german.csv", sep=";", decimal=","
    )
    curves(_DATES, ["DGS10"]).round(2).to_csv(folder / "fred.csv")
    yield against_pandas("One FRED series, with its bootstrap", folder / "fred.csv")

    header, *rows = (folder / "gsw.csv").read_text().splitlines()
    with (folder / "tenfold.csv").open("w") as file:
        print(header, file=file)
        for date, row in zip(curves(10 * _DATES, []).index.strftime("%Y-%m-%d"), 10 * rows, strict=True):
            print(date + row[10:], file=file)
    yield from growth(folder / "gsw.csv", folder / "tenfold.csv")
    wide[: _DATES // 10].to_excel(folder / "usual.xlsx")
    wide.to_excel(folder / "tenfold.xlsx")
    yield from growth(folder / "usual.xlsx", folder / "tenfold.xlsx")
    (folder / "large").mkdir()
    yield refusals(folder / "large")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        print_measures(measures(Path(scratch)))
