"""Algebra on matrices of a few rows, spelled out so that XLA fuses it across a batch of draws.

A batched `@` or `solve` makes one library call for each draw, which costs more than the arithmetic. And
two batched LAPACK calls at once can deadlock jaxlib's CPU thread pool.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtsm_jax.support.arrays import Numeric

Function = TypeVar("Function", bound=Callable[..., object])


def differentiated_as(plain: Callable[..., object]) -> Callable[[Function], Function]:
    """Take a function's derivatives from an equivalent one.

    Those of spelled-out algebra are slow to compile.
    """

    def decorate(function: Function) -> Function:
        wrapped = jax.custom_jvp(function)
        wrapped.defjvp(functools.partial(jax.jvp, plain))
        return cast(Function, wrapped)

    return decorate


@differentiated_as(jnp.matmul)
def matmul(
    left: Float[Numeric, "row inner"], right: Float[Numeric, "inner column"]
) -> Float[Array, "row column"]:
    """Return left @ right."""
    terms = (left[:, k, None] * right[k] for k in range(left.shape[1]))
    return cast(Array, functools.reduce(operator.add, terms))


def matvec(matrix: Float[Numeric, "row inner"], vector: Float[Numeric, " inner"]) -> Float[Array, " row"]:
    """Return matrix @ vector."""
    return matmul(matrix, vector[:, None])[:, 0]


def dot(left: Sequence[Array], right: Sequence[Array]) -> Array:
    """Return the inner product of two lists, as far as the shorter goes."""
    return functools.reduce(operator.add, map(operator.mul, left, right))


def lower_inverse(lower: Float[Numeric, "n n"]) -> Float[Array, "n n"]:
    """Return the inverse of a lower-triangular matrix, by forward substitution."""
    identity = jnp.eye(len(lower))
    rows: list[Array] = []
    for i in range(len(lower)):
        rows.append((identity[i] - sum(lower[i, k] * row for k, row in enumerate(rows))) / lower[i, i])
    return jnp.stack(rows)


def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the inverse, by Gauss-Jordan elimination that marks its pivot rows in place of swapping them."""
    size = len(matrix)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        system, is_used = state
        column = system[:, j]
        is_pivot = jnp.arange(size) == jnp.argmax(jnp.where(is_used, -1.0, jnp.abs(column)))
        row = matvec(system.T, 1.0 * is_pivot)
        row /= row[j]
        return jnp.where(is_pivot[:, None], row, system - column[:, None] * row), is_used | is_pivot

    start = jnp.concatenate([matrix, jnp.eye(size)], axis=1), jnp.zeros(size, dtype=bool)
    system = jax.lax.fori_loop(0, size, eliminate, start)[0]
    return matmul(jnp.round(system[:, :size].T), system[:, size:])


@jax.custom_jvp
def positive_inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return the inverse and the log determinant of a positive definite matrix, by the sweep operator."""
    size = len(matrix)

    def sweep(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, determinant = state
        pivot, unit = swept[j, j], jnp.arange(size) == j
        row = jnp.where(unit, -1.0, swept[j])
        return jnp.where(unit[:, None] | unit, 0.0, swept) - row[:, None] * row / pivot, determinant * pivot

    swept, determinant = jax.lax.fori_loop(0, size, sweep, (matrix, jnp.ones(())))
    return -swept, jnp.log(determinant)


@positive_inverse.defjvp
def _positive_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    result, log_determinant = positive_inverse(*primals)
    return (result, log_determinant), (-result @ tangents[0] @ result, jnp.sum(result * tangents[0]))


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return a lower-triangular root of a covariance, which may be singular."""
    size, floor = len(matrix), 1e-13 * jnp.diag(matrix)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, upper = state
        is_positive = rest[j, j] > jnp.abs(floor[j]) + 1e-26
        row = rest[j] * jax.lax.rsqrt(jnp.where(is_positive, rest[j, j], 1.0))
        row = jnp.where(is_positive & (jnp.arange(size) >= j), row, 0.0)
        return rest - row[:, None] * row, upper.at[j].set(row)

    return jax.lax.fori_loop(0, size, eliminate, (matrix, jnp.zeros_like(matrix)))[1].T


def sandwich(outer: Float[Array, "row n"], inner: Float[Array, "n n"]) -> Float[Array, "row row"]:
    """Return outer @ inner @ outer.T for a symmetric inner matrix, exactly symmetric."""
    product = matmul(matmul(outer, inner), outer.T)
    return (product + product.T) / 2


def ordered(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the values from the least to the greatest."""
    row = list(values)
    for last in range(len(row) - 1, 0, -1):
        for i in range(last):
            row[i], row[i + 1] = jnp.minimum(row[i], row[i + 1]), jnp.maximum(row[i], row[i + 1])
    return jnp.stack(row)


def at(array: Numeric, index: Array) -> Array:
    """Return array[index] for a traced index that is not negative, without the check for that."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
