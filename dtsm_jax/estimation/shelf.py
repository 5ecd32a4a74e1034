"""A folder of finished fits, each named by what was fitted and how."""

import contextlib
import hashlib
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd

from dtsm_jax.core.model import Model, fingerprint
from dtsm_jax.inference.chains import Settings
from dtsm_jax.inference.journal import Journal
from dtsm_jax.results.fit import Fit, restored_fit
from dtsm_jax.results.overview import overview
from dtsm_jax.storage import files
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import replacing, require_folder
from dtsm_jax.support.version import __version__

_ABANDONED_SECONDS = 3600


def own_seed(model: Model, seed: int) -> int:
    """Return a seed that changes with `seed` and with the model's posterior, and with nothing else."""
    return int(_digest(model, {"seed": seed})[:15], 16)


def storage_key(model: Model, sampler: str, settings: Settings) -> str:
    """Return the name of a fit.

    It covers the maturities that the model leaves out, since the fit keeps them.
    """
    run = sampler, settings.chains, settings.draws, settings.warmup, settings.seed, settings.proposals
    return _digest(model, {"run": run, "full_panel": model.full_panel.to_frame()})[:20]


def _digest(model: Model, others: dict[str, object]) -> str:
    digest = hashlib.sha256(
        repr((model.name, model.panel.frequency, getattr(model.panel, "kind", ""))).encode()
    )
    code = {"code": numbers} if (numbers := fingerprint(model)) else {}
    for name, value in sorted((model.spec.identity(model.arguments()) | code | others).items()):
        if isinstance(value, pd.Series | pd.DataFrame) and not _is_dated_table(value):
            value = value.to_csv(float_format="%.17g")
        if isinstance(value, pd.DataFrame):
            digest.update(np.nan_to_num(value.to_numpy(), nan=np.inf).astype("<f8").tobytes())
            value = value.index.strftime("%Y-%m-%d").tolist(), value.columns.tolist()
        digest.update(repr((name, value.tolist() if isinstance(value, np.ndarray) else value)).encode())
    return digest.hexdigest()


def _is_dated_table(table: pd.Series | pd.DataFrame) -> bool:
    is_dated = isinstance(table, pd.DataFrame) and isinstance(table.index, pd.DatetimeIndex)
    return is_dated and all(kind.kind == "f" for kind in table.dtypes)


class Shelf:
    """Holds `KEY.nc`, the fit; `KEY.json`, its overview; and while it runs, a journal."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        require_folder(folder)
        self._folder = Path(folder).expanduser().absolute()
        for scratch in self._folder.glob(".*.partial"):  # Left by a process that was killed as it wrote.
            with contextlib.suppress(OSError):
                if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                    scratch.unlink()

    def path(self, key: str) -> Path:
        """Return where a fit is kept."""
        return self._folder / f"{key}.nc"

    def has(self, key: str) -> bool:
        """Return whether the fit is there, whole."""
        return files.is_sealed(self.path(key))

    def get(self, key: str) -> Fit:
        """Return a stored fit."""
        with files.reading(self.path(key)) as stored:
            return restored_fit(stored)

    def put(self, key: str, fit: Fit, row: dict[str, object] | None = None) -> None:
        """Store a finished fit, and drop its journal."""
        fit.save(self.path(key))
        shutil.rmtree(self._journal_folder(key), ignore_errors=True)
        if row is not None:
            with contextlib.suppress(InputError), replacing(self.path(key).with_suffix(".json")) as scratch:
                scratch.write_text(json.dumps(row))

    def overview(self, key: str) -> dict[str, object]:
        """Return a stored fit's row, without loading the fit if that can be helped."""
        try:
            return dict(json.loads(self.path(key).with_suffix(".json").read_text()))
        except (OSError, ValueError, TypeError):
            return overview(self.get(key))

    def journal(self, key: str) -> Journal:
        """Return the journal of a fit that is not finished."""
        return Journal(self._journal_folder(key))

    def _journal_folder(self, key: str) -> Path:
        return self._folder / f"{key}-{__version__}.unfinished"
