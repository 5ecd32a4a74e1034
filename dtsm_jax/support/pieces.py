"""Have a CPU compile a call, loops and all, as one function of machine code.

XLA runs each operation of a program as a task of its own, which costs far more than the arithmetic of a small
matrix. It makes an exception for the smallest loops, by marking them, and any call can carry that mark. The
call then runs quicker, compiles quicker, and lets each draw take its own number of steps.

XLA may end the process if it cannot compile such a call. So the call must hold no sort, scatter, matrix
product or large sum, and none of the user's code. Versions of JAX that the tests have not met take the usual
way.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

from dtsm_jax.support.devices import is_accelerator

Result = TypeVar("Result")

_FIRST_UNTESTED = (0, 13)

_is_inside = contextvars.ContextVar("is_inside", default=False)


def suits_one_piece() -> bool:
    """Return whether the device and the version of JAX can compile a call in one piece."""
    return not is_accelerator() and jax.__version_info__ < _FIRST_UNTESTED


def is_in_one_piece() -> bool:
    """Return whether the code being traced is in such a call. That may decide between equal forms."""
    return _is_inside.get()


def in_one_piece(function: Callable[..., Result]) -> Callable[..., Result]:
    """Mark a function that takes all its arrays as arguments. It has no derivative.

    Under `vmap`, it runs for one row after another.
    """
    if not suits_one_piece():
        return function
    marked = jax.custom_batching.custom_vmap(functools.partial(_call, function))

    @marked.def_vmap
    def in_turn(_: int, is_batched: list, *arguments: object) -> tuple[Result, object]:
        leaves, structure = jax.tree.flatten(arguments)
        places = [place for place, flag in enumerate(jax.tree.leaves(is_batched)) if flag]

        def loop(leaves: list[jax.Array]) -> Result:
            def one(row: dict[int, jax.Array]) -> Result:
                return function(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | row).values()))

            return jax.lax.map(one, {place: leaves[place] for place in places})

        results = in_one_piece(loop)(leaves)
        return results, jax.tree.map(lambda _: True, results)

    return marked


def _call(function: Callable[..., Result], *arguments: object) -> Result:
    # XLA fails if two arguments share a buffer, as equal constants do. So they all travel in one.
    packed, unpack = ravel_pytree(arguments)
    before = _is_inside.set(True)
    try:
        result = jax.jit(lambda values: function(*unpack(values)))(packed)
    finally:
        _is_inside.reset(before)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")
