"""Arrange a loop over many draws in the way that suits the device.

On a CPU, XLA runs each operation of a program as a task of its own, which costs far more than the arithmetic
of a small matrix. But it can also turn a whole call, loops and all, into one function of machine code, as it
does unasked for the smallest loops. That runs quicker, compiles quicker, and lets each draw take its own
number of steps. Such a call cannot hold a sort, a scatter or LAPACK, so users' own code is never put in one.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from dtsm_jax.support.arrays import Scalar
from dtsm_jax.support.devices import is_accelerator

P = ParamSpec("P")
Rows = TypeVar("Rows")
Result = TypeVar("Result")

_LIVE_ARRAYS = 10
"""A row is taken to need as much memory as this many of its largest arrays."""

_is_in_one_piece = contextvars.ContextVar("is_in_one_piece", default=False)


def is_in_one_piece() -> bool:
    """Return whether the code being traced is in such a call. That may decide between equal forms."""
    return _is_in_one_piece.get()


def in_one_piece(function: Callable[P, Result]) -> Callable[P, Result]:
    """Have a CPU compile a call as one function. It is for use inside compiled code."""

    def whole(*args: P.args, **kwargs: P.kwargs) -> Result:
        if is_accelerator():
            return function(*args, **kwargs)
        before = _is_in_one_piece.set(True)
        try:
            result = jax.jit(lambda: function(*args, **kwargs))()
        finally:
            _is_in_one_piece.reset(before)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return whole


def map_rows(
    function: Callable[[Rows], Result], rows: Rows, lanes: int | None = None, count: Scalar | None = None
) -> Result:
    """Apply a function to each row, `lanes` at a time. With one lane, the loop is compiled in one piece.

    By default a CPU has one lane, and an accelerator takes all rows at once. Rows from `count` on may be
    skipped.
    """
    size = len(jax.tree.leaves(rows)[0])
    if (lanes := min(lanes or (size if is_accelerator() else 1), size)) == size:
        return jax.vmap(function)(rows)

    def loop(rows: Rows, count: Scalar) -> Result:
        apply = jax.jit(function if lanes == 1 else jax.vmap(function))

        def part(number: Scalar) -> Rows:
            if lanes == 1:
                return jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, number, 0, False), rows)
            return jax.tree.map(lambda each: jax.lax.dynamic_slice_in_dim(each, number * lanes, lanes), rows)

        def step(number: jax.Array, results: Result) -> Result:
            place = functools.partial(jax.lax.dynamic_update_index_in_dim, index=number * lanes, axis=0)
            return jax.tree.map(place, results, apply(part(number)))

        like = apply.eval_shape(part(0))
        empty = jax.tree.map(lambda each: jnp.zeros((size, *each.shape[lanes > 1 :]), each.dtype), like)
        return jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, empty)

    return (in_one_piece(loop) if lanes == 1 else loop)(rows, size if count is None else count)


def bytes_per_row(function: Callable[..., object], *row: object) -> int:
    """Return roughly the memory that a function takes for each row like this one."""
    leaves, structure = jax.tree.flatten(row)
    kinds = tuple(jax.ShapeDtypeStruct(np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
    return _bytes_for(function, structure, kinds)


@functools.lru_cache(maxsize=64)
def _bytes_for(function: Callable[..., object], structure: jax.tree_util.PyTreeDef, kinds: tuple) -> int:
    sizes = sorted(_sizes(jax.make_jaxpr(function)(*jax.tree.unflatten(structure, kinds)).jaxpr))
    return 8 * sum(sizes[-_LIVE_ARRAYS:])


def _sizes(program: Jaxpr) -> list[int]:
    own = [getattr(result.aval, "size", 0) for step in program.eqns for result in step.outvars]
    inner = (each for step in program.eqns for each in jaxprs_in_params(step.params))
    return own + [size for each in inner for size in _sizes(each)]
