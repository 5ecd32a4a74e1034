"""Open any saved result."""

import os
from typing import Any

from dtsm_jax.results.fit import Fit
from dtsm_jax.results.sequential import Sequential
from dtsm_jax.storage import files


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Fit` or the `Sequential` state that was saved. The folder that `dtsm fit` wrote will do."""
    with files.reading(os.path.join(path, "posterior.nc") if os.path.isdir(path) else path) as stored:
        return {"fit": Fit._restore, "sequential": Sequential._restore}[stored.kind](stored)
