"""Whatever users pass as a source becomes grids. A file's kind is told from its bytes, not from its name."""

import contextlib
import gzip
import io
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from dtsm_jax.data.tables import limits
from dtsm_jax.data.tables.grid import Grid, from_frame
from dtsm_jax.data.tables.text import read_text
from dtsm_jax.data.tables.workbook import read_workbook
from dtsm_jax.support.errors import InputError

One: TypeAlias = str | os.PathLike[str] | pd.DataFrame | IO[str] | IO[bytes]
Source: TypeAlias = One | Iterable[One]

_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".prn",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".pq",
    ".gz",
    ".zip",
}
_FOREIGN = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0": ("a Stata file", "pandas.read_stata"),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", "pandas.read_sas"),
    rb"\$FL[23]": ("an SPSS file", "pandas.read_spss"),
    rb"RD[XA][23]\n|X\n\0\0\0": ("an R data file", ""),
    rb"MATLAB \d": ("a MATLAB file", ""),
    rb"\x89HDF|CDF[\x01\x02]": ("an HDF5 or NetCDF file", ""),
    rb"ARROW1|FEA1": ("a Feather file", "pandas.read_feather"),
    rb"\x80[\x02-\x05]": ("a Python pickle", ""),
    rb"SQLite format": ("an SQLite database", "pandas.read_sql"),
    rb"%PDF-": ("a PDF document", ""),
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": ("an archive other than gzip or zip", ""),
    rb"(?s)PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": ("an OpenDocument file", ""),
}
"""How the files begin that are sound but not read here, what they are, and what reads them."""


def listed(source: object) -> list[One]:
    """Return the sources as a list."""
    sources = [source] if _is_one(source) or not isinstance(source, Iterable) else list(source)
    if not sources or not all(map(_is_one, sources)):
        raise InputError("The source must be a path, a list of paths, a folder or a DataFrame.")
    limits.require_within("files", len(sources), "The list")
    return sources


def source_name(source: One) -> str:
    """Return a short name for one source, without the folders above it."""
    if isinstance(source, pd.DataFrame):
        return "a DataFrame"
    path = source if isinstance(source, str | os.PathLike) else getattr(source, "name", "a stream")
    return os.path.basename(os.path.abspath(str(path))).encode(errors="replace").decode()


def read_grids(source: One, sheet: str | None = None) -> Iterator[Grid]:
    """Yield the grids in one source: a frame, a file with its sheets, or the files in a folder or archive."""
    name = source_name(source)
    if isinstance(source, pd.DataFrame):
        yield from_frame(name, source)
    elif not isinstance(source, str | os.PathLike):
        content = source.read(limits.most("bytes") + 1)
        limits.require_within("bytes", len(content), name)
        yield from _from_bytes(name, content.encode() if isinstance(content, str) else content, sheet)
    elif "://" in str(source):
        raise InputError(f"{source} is an address. Download the file, and pass its path.")
    else:
        for path in _files(Path(os.path.expanduser(source))):
            with _opening(path), path.open("rb") as file:
                limits.require_within("bytes", path.stat().st_size, path.name)
                content = file.read() if path.is_file() else file.read(limits.most("bytes") + 1)
            limits.require_within("bytes", len(content), path.name)
            yield from _from_bytes(source_name(path), content, sheet)


def _is_one(source: object) -> bool:
    return isinstance(source, str | os.PathLike | pd.DataFrame | io.IOBase)


def _is_data(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES and not path.name.startswith((".", "~$"))


def _files(path: Path) -> list[Path]:
    with _opening(path):
        if not path.is_dir():
            return [path]
        files = sorted(each for each in path.iterdir() if _is_data(each) and each.is_file())
    if not files:
        raise InputError(f"The folder {path} holds no CSV, text, Excel or Parquet file. Check the path.")
    limits.require_within("files", len(files), path.name)
    return files


@contextlib.contextmanager
def _opening(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot open {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None


def _from_bytes(name: str, content: bytes, sheet: str | None, is_packed: bool = False) -> Iterator[Grid]:
    for start, (kind, reader) in _FOREIGN.items():
        if re.match(start, content[:100]):
            advice = f", or pass the DataFrame from {reader}" * bool(reader)
            raise InputError(
                f"{name} is {kind}, which cannot be read here. Save the table as CSV or xlsx{advice}."
            )
    if content.startswith(b"\x1f\x8b") and not is_packed:
        with _as_damage(name, "gzip file"):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.most("unpacked bytes") + 1)
        limits.require_within("unpacked bytes", len(content), name)
        yield from _from_bytes(name, content, sheet, is_packed=True)
    elif content.startswith(b"PK\x03\x04"):
        with _as_damage(name, "workbook or zip file"):
            archive = zipfile.ZipFile(io.BytesIO(content))
            limits.require_within("unpacked bytes", sum(each.file_size for each in archive.infolist()), name)
            limits.require_within("files", len(archive.namelist()), name)
            if "xl/workbook.xml" in archive.namelist():
                grids = read_workbook(name, content, sheet)
            else:
                members = [
                    each for each in sorted(archive.namelist()) if _is_data(Path(each)) and not is_packed
                ]
                grids = [
                    grid
                    for each in members
                    for grid in _from_bytes(Path(each).name, archive.read(each), sheet, is_packed=True)
                ]
        if not grids:
            raise InputError(
                f"{name} holds no sheet or table that can be read. Save the data as xlsx or CSV."
            )
        yield from grids
    elif content.startswith(b"\xd0\xcf\x11\xe0"):
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError(f"{name} is protected by a password. Save it without one.")
        with _as_damage(name, "or password-protected xls workbook"):
            grids = read_workbook(name, content, sheet)
        yield from grids
    elif content.startswith(b"PAR1"):
        with _as_damage(name, "Parquet file"):
            grid = from_frame(name, _read_parquet(name, content))
        yield grid
    else:
        yield read_text(name, content)


def _read_parquet(name: str, content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    file = parquet.ParquetFile(io.BytesIO(content))
    facts = file.metadata
    limits.require_shape(facts.num_rows, facts.num_columns, name)
    unpacked = sum(facts.row_group(index).total_byte_size for index in range(facts.num_row_groups))
    limits.require_within("unpacked bytes", unpacked, name)
    return file.read(use_threads=False).to_pandas(use_threads=False)


@contextlib.contextmanager
def _as_damage(name: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the workbook reader is not an Exception.
        cause = str(error).partition("\n")[0][:100].rstrip(".")
        raise InputError(f"{name} is a damaged {kind} ({cause}). Download or save it again.") from error
