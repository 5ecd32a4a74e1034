"""Open any saved result."""

import os

from dtsm_jax.results.fit import Fit, restored_fit
from dtsm_jax.results.sequential import Sequential, restored_state
from dtsm_jax.storage import files


def load(path: str | os.PathLike[str]) -> Fit | Sequential:
    """Return the `Fit` or the `Sequential` state that was saved. The folder that `dtsm fit` wrote will do."""
    with files.reading(os.path.join(path, "posterior.nc") if os.path.isdir(path) else path) as stored:
        return restored_state(stored) if stored.kind == "sequential" else restored_fit(stored)
