"""Call a compiled function on any number of rows without compiling it again."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from dtsm_jax.support.arrays import Tree
from dtsm_jax.support.devices import is_accelerator
from dtsm_jax.support.threads import in_threads

Rows = TypeVar("Rows")


def in_batches(function: Callable[[Rows], Tree], rows: Rows, size: int) -> Tree:
    """Apply `function` to a pytree of rows, `size` at a time, and return the results joined in NumPy."""
    count = len(jax.tree.leaves(rows)[0])
    is_wide, device = jax.enable_x64.value, jax.default_device.value

    def one_batch(first: int) -> Tree:
        with jax.enable_x64(is_wide), jax.default_device(device):  # Each thread has its own settings.
            return jax.tree.map(
                np.asarray, function(take(rows, np.minimum(np.arange(first, first + size), count - 1)))
            )

    firsts = range(0, count, size)
    is_shared = len(firsts) > 1 and not is_accelerator()  # There, one batch may fill the memory.
    results = list((in_threads if is_shared else map)(one_batch, firsts))
    return take(join(results), slice(count))


def take(tree: Tree, index: object) -> Tree:
    """Return the same rows of each array in a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def join(trees: Sequence[Tree], axis: int = 0) -> Tree:
    """Return pytrees of the same structure as one, with their arrays concatenated in NumPy."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=axis), *trees)
