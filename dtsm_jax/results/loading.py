"""Open any saved result."""

import os
from typing import TypeVar, overload

from dtsm_jax.results.fit import Fit, restored_fit
from dtsm_jax.results.sequential import Sequential, restored_state
from dtsm_jax.storage import files
from dtsm_jax.support.errors import InputError

Result = TypeVar("Result", Fit, Sequential)


@overload
def load(path: str | os.PathLike[str], kind: None = None) -> Fit | Sequential: ...
@overload
def load(path: str | os.PathLike[str], kind: type[Result]) -> Result: ...
def load(path: str | os.PathLike[str], kind: type | None = None) -> Fit | Sequential:
    """Return the `Fit` or the `Sequential` state that was saved. The folder that `dtsm fit` wrote will do.

    Give either class as `kind` to refuse the other, and to tell a type checker which to expect.
    """
    if kind not in (None, Fit, Sequential):
        raise InputError(f"kind must be dtsm.Fit, dtsm.Sequential or None, not {kind!r}.")
    with files.reading(os.path.join(path, "posterior.nc") if os.path.isdir(path) else path) as stored:
        result = restored_state(stored) if stored.kind == "sequential" else restored_fit(stored)
    if kind is not None and not isinstance(result, kind):
        raise InputError(f"{path} holds a {type(result).__name__}, not a {kind.__name__}.")
    return result
