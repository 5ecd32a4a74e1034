"""Files that are downloaded once and then cached. Only a download that reads well replaces the cache."""

import http.client
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dtsm_jax.datasets import transfer
from dtsm_jax.datasets.hosts import Host
from dtsm_jax.support.checks import positive_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import cache_folder, replacing


class Download(NamedTuple):
    """One file of a publisher's."""

    host: Host
    suffix: str
    """What follows the host's address, such as a query."""
    name: str
    """Its name in the cache."""
    read_dates: Callable[[Path], pd.DatetimeIndex]
    """Returns a copy's dates in order, or raises `InputError` if it cannot be read."""
    advice: str
    """What to do if it cannot be had."""


def cached(file: Download, refresh: bool, download: bool, timeout: float) -> Path:
    """Return the path of a file in the cache, downloading it if it is absent or to be refreshed."""
    path, timeout = cache_folder() / file.name, positive_number("timeout", timeout)
    if path.exists() and not refresh:
        return path
    try:
        if not download:
            raise InputError("download is False.")
        content = transfer.get(file.host.address + file.suffix, file.host.agent, timeout)
        with replacing(path) as scratch:
            scratch.write_bytes(content)
            _require_complete(file, scratch, path)
    except (OSError, ValueError, http.client.HTTPException) as error:
        kept = " The cached copy is intact, and is used without refresh." * path.exists()
        raise InputError(f"Cannot get {file.name} ({_cause(error)}). {file.advice}{kept}") from None
    return path


def _cause(error: Exception) -> str:
    """Return an error's first sentence, without the name of the scratch file."""
    message = re.sub(r"\.\w{32}\.partial", "the download", str(getattr(error, "reason", None) or error))
    return message.partition(". ")[0].rstrip(".")


def _require_complete(file: Download, new_copy: Path, old_copy: Path) -> None:
    """Refuse a download that cannot be read, or whose history is shorter than the cached one's."""
    new = file.read_dates(new_copy)
    try:
        old = file.read_dates(old_copy)
    except InputError:  # Absent or damaged, so anything readable is better.
        return
    if new[-1] < old[-1] or len(new) < len(old) / 2:
        raise InputError("it holds fewer dates than the cached copy")
