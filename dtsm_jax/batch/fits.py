"""The outcome of a batch."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast, overload

import pandas as pd

from dtsm_jax.estimation.shelf import Shelf
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.loading import load
from dtsm_jax.results.overview import overview


class Fits(Sequence[Fit | None]):
    """The fits of `fit_many`, in the models' order. A job that failed gives None.

    With a checkpoint, each fit is loaded from there when it is asked for, so the batch holds none in memory.

    Attributes:
        errors: Why each failed job did, by position. A fit that could not be stored is listed, and is still
            there to use.
    """

    def __init__(self, items: list[Fit | str | None], errors: dict[int, str], shelf: Shelf | None) -> None:
        self._items, self.errors, self._shelf = items, errors, shelf

    def __len__(self) -> int:
        return len(self._items)

    @overload
    def __getitem__(self, index: int) -> Fit | None: ...
    @overload
    def __getitem__(self, index: slice) -> list[Fit | None]: ...
    def __getitem__(self, index: int | slice) -> Fit | list[Fit | None] | None:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        path = self._path(index)
        return load(path, Fit) if path else cast(Fit | None, self._items[index])

    def table(self) -> pd.DataFrame:
        """Return each job's convergence, evidence, best model and latest premium, or its `error`."""
        rows = []
        for index, item in enumerate(self._items):
            if isinstance(item, str) and self._shelf:
                rows.append(self._shelf.overview(item) | {"file": self._shelf.path(item).name})
            else:
                rows.append(overview(item) if isinstance(item, Fit) else {"converged": False})
            rows[-1]["error"] = self.errors.get(index, "")
        columns = list(max(rows, key=len, default=["converged", "error"]))
        return pd.DataFrame(rows, columns=columns).rename_axis("job")

    def __repr__(self) -> str:
        return f"<{len(self) - len(self.errors)} fits, {len(self.errors)} failed>"

    def _path(self, index: int) -> Path | None:
        item = self._items[index]
        return self._shelf.path(item) if self._shelf and isinstance(item, str) else None
