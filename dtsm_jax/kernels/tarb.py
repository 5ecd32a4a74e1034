"""Tailored randomised-block Metropolis-Hastings (Chib and Ramamurthy 2010; Chib and Kang 2016, 4.4.1).

A step splits the coordinates into blocks at random. For each block it searches for the conditional mode, by
simulated annealing and then Newton's method, and proposes from a Student-t fitted there.

- Every search starts from a fixed `anchor`, never from the block's current value. The proposal then does not
  depend on that value, as the independence ratio requires.
- Several searches give a mixture of Student-t's. A single one could not leave a mode: from any other, the way
  back would be too unlikely.
- Blocks are padded to one length, so that all sizes share one compilation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.random_walk import RWState
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from dtsm_jax.kernels.tailored import LogDensity, init
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64

__all__ = ["TaRBInfo", "as_top_level_api", "build_kernel", "init"]

_DF = 15.0
_TEMPERATURES = np.repeat(5 * 0.01 ** np.arange(2), 2)
"""The paper's start and cooling factor."""
_MOST_NEWTON_STEPS = 8
_STEP_LENGTHS = np.array([1.0, 0.4, 0.1, 0.01])
_WIDEST = 30.0
"""No proposal is wider than this many of `scale`."""


class TaRBInfo(NamedTuple):
    """What one step did."""

    is_accepted: Bool[Array, " dim"]
    """For each coordinate, whether its block moved."""
    n_blocks: Int[Array, ""]


class _Fitted(NamedTuple):
    """A Student-t, with its precision's eigenvectors and eigenvalues."""

    centre: Array
    axes: Array
    precisions: Array


def build_kernel(
    blocks: Sequence[Sequence[int]] | None = None,
    n_searches: int = 4,
    largest_block: int = 8,
    new_block_probability: float = 0.15,
) -> Callable[..., tuple[RWState, TaRBInfo]]:
    """Return the kernel. Its log density must be twice differentiable, and may be minus infinity.

    Args:
        blocks: Fixed blocks of coordinates, for TaFB. By default they are random.
        n_searches: How many searches for a mode each block has. One will do for a target with one mode.
        largest_block: The most coordinates in a random block.
        new_block_probability: The chance that the next coordinate, in random order, starts a new block.
    """

    def kernel(
        rng_key: PRNGKeyArray,
        state: RWState,
        logdensity_fn: LogDensity,
        anchor: Float[ArrayLike, " dim"],
        scale: Float[ArrayLike, " dim"],
    ) -> tuple[RWState, TaRBInfo]:
        """Take one step. `anchor` is a typical point, and `scale` the length of an annealing step."""
        require_float64(state, anchor, scale)
        size, (split_key, step_key) = len(state.position), jax.random.split(rng_key)
        if not {np.shape(anchor), np.shape(scale)} <= {(), (size,)}:
            raise InputError(f"anchor and scale must each be one number, or {size} like the position.")
        if not isinstance(scale, jax.core.Tracer) and not (np.asarray(scale) > 0).all():
            raise InputError("scale must be positive.")
        anchors, scales = (jnp.append(jnp.broadcast_to(each, size), 1.0) for each in (anchor, scale))
        if blocks is None:
            table, n_blocks = _random_blocks(split_key, size, min(largest_block, size), new_block_probability)
        else:
            table, n_blocks = _fixed_blocks(blocks, size), jnp.array(len(blocks))

        def update(number: Array, carry: tuple[RWState, Array]) -> tuple[RWState, Array]:
            (current, is_accepted), block = carry, table[number]

            def placed(point: Array) -> Array:
                return current.position.at[block].set(anchors[block] + scales[block] * point, mode="drop")

            here = (jnp.append(current.position, 1.0)[block] - anchors[block]) / scales[block]
            point, value, is_taken = _block_step(
                jax.random.fold_in(step_key, number),
                lambda each: logdensity_fn(placed(each)),
                here,
                current.logdensity,
                block < size,
                n_searches,
            )
            moved = jax.tree.map(
                functools.partial(jnp.where, is_taken), RWState(placed(point), value), current
            )
            return moved, is_accepted.at[block].set(is_taken, mode="drop")

        following, is_accepted = jax.lax.fori_loop(0, n_blocks, update, (state, jnp.zeros(size, bool)))
        return following, TaRBInfo(is_accepted, n_blocks)

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensity,
    anchor: Float[ArrayLike, " dim"],
    scale: Float[ArrayLike, " dim"] = 1.0,
    blocks: Sequence[Sequence[int]] | None = None,
    n_searches: int = 4,
) -> SamplingAlgorithm:
    """Return `init` and `step` for a fixed target.

    To find several modes, let `scale` be about their distance.
    """
    step = functools.partial(
        build_kernel(blocks, n_searches), logdensity_fn=logdensity_fn, anchor=anchor, scale=scale
    )
    return SamplingAlgorithm(lambda position, rng_key=None: init(position, logdensity_fn), step)


def _random_blocks(key: PRNGKeyArray, size: int, width: int, probability: float) -> tuple[Array, Array]:
    """Return a table with one block in each row, padded with `size`, and how many rows count."""

    def place(last: tuple[Array, Array], is_new: Array) -> tuple[tuple, tuple]:
        is_new |= last[1] == width - 1
        cell = last[0] + is_new, jnp.where(is_new, 0, last[1] + 1)
        return cell, cell

    order_key, break_key = jax.random.split(key)
    breaks = jax.random.bernoulli(break_key, probability, (size,))
    rows, places = jax.lax.scan(place, (jnp.array(-1), jnp.array(width - 1)), breaks)[1]
    table = jnp.full((size, width), size).at[rows, places].set(jax.random.permutation(order_key, size))
    return table, rows[-1] + 1


def _fixed_blocks(blocks: Sequence[Sequence[int]], size: int) -> Array:
    if sorted(index for block in blocks for index in block) != list(range(size)):
        raise InputError(f"blocks must hold each coordinate from 0 to {size - 1} exactly once.")
    width = max(map(len, blocks))
    return jnp.array([[*block] + [size] * (width - len(block)) for block in blocks])


def _block_step(
    key: PRNGKeyArray, density: LogDensity, here: Array, value: Array, is_real: Array, n_searches: int
) -> tuple[Array, Array, Array]:
    """Return a proposal, its log density and whether it is accepted.

    The anchor is at zero, in units of scale.
    """
    search_key, choice_key, normal_key, stretch_key, accept_key = jax.random.split(key, 5)
    fits = jax.vmap(lambda each: _newton(density, _anneal(each, density, is_real), is_real))(
        jax.random.split(search_key, n_searches)
    )

    chosen = jax.tree.map(lambda each: each[jax.random.randint(choice_key, (), 0, n_searches)], fits)
    stretch = jnp.sqrt(_DF / 2 / jax.random.gamma(stretch_key, _DF / 2))
    offset = chosen.axes @ (jax.random.normal(normal_key, here.shape) / jnp.sqrt(chosen.precisions))
    point = is_real * (chosen.centre + stretch * offset)

    proposed = density(point)
    log_ratio = (
        proposed - value + _log_mixture(fits, here, is_real.sum()) - _log_mixture(fits, point, is_real.sum())
    )
    return point, proposed, jnp.log(jax.random.uniform(accept_key)) < log_ratio


def _log_mixture(fits: _Fitted, point: Array, size: Array) -> Array:
    distances = jnp.sum(
        fits.precisions * jnp.einsum("sij,si->sj", fits.axes, point - fits.centre) ** 2, axis=1
    )
    return logsumexp(jnp.log(fits.precisions).sum(axis=1) / 2 - (_DF + size) / 2 * jnp.log1p(distances / _DF))


def _anneal(key: PRNGKeyArray, density: LogDensity, is_real: Array) -> Array:
    """Return the best point of a cooling random walk, which first leaves the anchor whatever it costs."""

    def step(held: tuple[Array, Array], turn: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        move, slack = turn
        value = density(point := held[0] + is_real * move)
        is_taken = value + slack > held[1]
        held = jnp.where(is_taken, point, held[0]), jnp.where(is_taken, value, held[1])
        return held, held

    move_key, slack_key = jax.random.split(key)
    moves = jax.random.normal(move_key, (len(_TEMPERATURES), len(is_real)))
    slacks = _TEMPERATURES * jax.random.exponential(slack_key, _TEMPERATURES.shape)
    points, values = jax.lax.scan(step, (jnp.zeros(len(is_real)), jnp.array(-jnp.inf)), (moves, slacks))[1]
    return points[values.argmax()]


def _newton(density: LogDensity, start: Array, is_real: Array) -> _Fitted:
    """Climb until a step gains what its parabola foretold. Curvatures count by size, so steps go uphill."""

    def derivatives(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(density)(point)
        return gradient, (value, gradient)

    def step(state: tuple) -> tuple:
        fitted, count, _ = state
        hessian, (value, gradient) = jax.jacfwd(derivatives, has_aux=True)(fitted.centre)
        is_usable = jnp.isfinite(value) & jnp.isfinite(hessian).all() & jnp.isfinite(gradient).all()
        curvature = jnp.where(is_usable & is_real & is_real[:, None], -hessian, jnp.eye(len(start)))
        precisions, axes = jnp.linalg.eigh(curvature)
        precisions, gradient = (
            jnp.maximum(jnp.abs(precisions), _WIDEST**-2),
            jnp.where(is_usable & is_real, gradient, 0.0),
        )
        move = is_real * (axes @ (gradient @ axes / precisions))
        candidates = fitted.centre + _STEP_LENGTHS[:, None] * move
        values = jnp.nan_to_num(jax.vmap(density)(candidates), nan=-jnp.inf)
        is_better = values.max() > value
        centre = jnp.where(is_better, candidates[values.argmax()], fitted.centre)
        gain = gradient @ move / 2
        is_quadratic = jnp.abs(values[0] - value - gain) < 0.1 + 0.05 * gain
        return _Fitted(centre, axes, precisions), count + 1, is_better & ~is_quadratic

    first = _Fitted(start, jnp.eye(len(start)), jnp.ones(len(start))), jnp.array(0), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[2] & (state[1] < _MOST_NEWTON_STEPS), step, first)[0]
