"""Arrange a loop over many draws in the way that suits the device."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from dtsm_jax.support.arrays import Scalar
from dtsm_jax.support.devices import is_accelerator
from dtsm_jax.support.pieces import in_one_piece, suits_one_piece

Shared = TypeVar("Shared")
Rows = TypeVar("Rows")
Result = TypeVar("Result")

USUAL_LANES = 256
_LIVE_ARRAYS = 10
"""A row is taken to need as much memory as this many of its largest arrays."""


def map_rows(
    function: Callable[[Shared, Rows], Result],
    shared: Shared,
    rows: Rows,
    lanes: int,
    count: Scalar | None = None,
) -> Result:
    """Apply a function to each row, `lanes` at a time. Rows from `count` on may be skipped.

    One lane asks for the loop in one piece, where that suits the device.
    """
    size = len(jax.tree.leaves(rows)[0])
    if lanes == 1 and not suits_one_piece():
        lanes = size if is_accelerator() else USUAL_LANES
    if lanes >= size:
        return jax.vmap(function, (None, 0))(shared, rows)

    def loop(shared: Shared, rows: Rows, count: Scalar) -> Result:
        apply = jax.jit(functools.partial(function) if lanes == 1 else jax.vmap(function, (None, 0)))

        def part(number: Scalar) -> Rows:
            if lanes == 1:
                return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, number, 0, False), rows)
            return jax.tree.map(lambda each: jax.lax.dynamic_slice_in_dim(each, number * lanes, lanes), rows)

        def step(number: jax.Array, results: Result) -> Result:
            place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number * lanes, axis=0)
            return jax.tree.map(place, results, apply(shared, part(number)))

        like = apply.eval_shape(shared, part(0))
        empty = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[lanes > 1 :]), each.dtype), like)
        return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, empty)

    return (in_one_piece(loop) if lanes == 1 else loop)(shared, rows, size if count is None else count)


def bytes_per_row(function: Callable[..., object], *row: object) -> int:
    """Return roughly the memory that a function takes for each row like this one."""
    leaves, structure = jax.tree.flatten(row)
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype) for leaf in leaves)
    return _bytes_for(function, structure, kinds)


@functools.lru_cache(maxsize=64)
def _bytes_for(function: Callable[..., object], structure: jax.tree_util.PyTreeDef, kinds: tuple) -> int:
    sizes = sorted(_sizes(jax.make_jaxpr(function)(*jax.tree.unflatten(structure, kinds)).jaxpr))
    return 8 * sum(sizes[-_LIVE_ARRAYS:])


def _sizes(program: Jaxpr) -> list[int]:
    own = [getattr(result.aval, "size", 0) for step in program.eqns for result in step.outvars]
    inner = (each for step in program.eqns for each in jaxprs_in_params(step.params))
    return own + [size for each in inner for size in _sizes(each)]
