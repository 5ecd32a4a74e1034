"""Double precision without touching JAX's global setting."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from dtsm_jax.support.checks import require_unlabelled
from dtsm_jax.support.errors import InputError

P = ParamSpec("P")
R = TypeVar("R")


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a high-level function with float64 on. It must return NumPy, as JAX arrays would fall back."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def require_float64(*trees: object) -> None:
    """Refuse to go on if float64 is off, or if any of the arrays is float32 or has labels."""
    leaves = jax.tree.leaves(trees)
    for leaf in leaves:
        require_unlabelled(leaf)
    dtypes = (getattr(leaf, "dtype", None) for leaf in leaves)
    if not jax.enable_x64.value or any(dtype == np.float32 for dtype in dtypes):
        raise InputError(
            "Term structure models need float64, and float32 is JAX's default. "
            'Call jax.config.update("jax_enable_x64", True) before you create any array.'
        )


def to_numpy(tree: R) -> R:
    """Return a pytree with each leaf as a NumPy array."""
    return jax.tree.map(np.asarray, tree)
