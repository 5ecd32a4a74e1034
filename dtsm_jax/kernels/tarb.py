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
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.random_walk import RWState
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from dtsm_jax.kernels.tailored import LogDensity, init
from dtsm_jax.support.batching import take
from dtsm_jax.support.differences import differences
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import require_float64

__all__ = ["TaRBInfo", "as_top_level_api", "build_kernel", "init"]

_DF = 15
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


class _Noise(NamedTuple):
    """Standard normals for each block. One call draws them all, since every call is slow to compile."""

    order: Float[Array, " block"]
    breaks: Float[Array, " block"]
    moves: Float[Array, "block search temperature width"]
    slacks: Float[Array, "block search temperature 2"]
    choice: Float[Array, "block search"]
    offset: Float[Array, "block width"]
    stretch: Float[Array, "block df"]
    acceptance: Float[Array, "block 2"]

    @classmethod
    def drawn(cls, key: PRNGKeyArray, n_blocks: int, width: int, n_searches: int) -> "_Noise":
        walks = n_searches, len(_TEMPERATURES)
        shapes = (), (), (*walks, width), (*walks, 2), (n_searches,), (width,), (_DF,), (2,)
        edges = np.cumsum([math.prod(shape) for shape in shapes])
        parts = jnp.split(jax.random.normal(key, (n_blocks, edges[-1])), edges[:-1], axis=1)
        return cls(*(part.reshape(n_blocks, *shape) for part, shape in zip(parts, shapes, strict=True)))


def _exponential(pairs: Array) -> Array:
    return jnp.sum(pairs**2, axis=-1) / 2


def build_kernel(
    blocks: Sequence[Sequence[int]] | None = None,
    n_searches: int = 4,
    largest_block: int = 8,
    new_block_probability: float = 0.15,
    difference: float | None = None,
) -> Callable[..., tuple[RWState, TaRBInfo]]:
    """Return the kernel. Its log density must be twice differentiable, and may be minus infinity.

    Args:
        blocks: Fixed blocks of coordinates, for TaFB. By default they are random.
        n_searches: How many searches for a mode each block has. One will do for a target with one mode.
        largest_block: The most coordinates in a random block.
        new_block_probability: The chance that the next coordinate, in random order, starts a new block.
        difference: A step, in units of scale, for derivatives by central differences. They compile several
            times sooner than automatic ones.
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
        size = len(state.position)
        if not {np.shape(anchor), np.shape(scale)} <= {(), (size,)}:
            raise InputError(f"anchor and scale must each be one number, or {size} like the position.")
        if not isinstance(scale, jax.core.Tracer) and not (np.asarray(scale) > 0).all():
            raise InputError("scale must be positive.")
        anchors, scales = (jnp.append(jnp.broadcast_to(each, size), 1.0) for each in (anchor, scale))
        width = min(largest_block, size) if blocks is None else max(map(len, blocks), default=0)
        noise = _Noise.drawn(rng_key, size if blocks is None else len(blocks), width, n_searches)
        if blocks is None:
            table, n_blocks = _random_blocks(noise, width, new_block_probability)
        else:
            table, n_blocks = _fixed_blocks(blocks, size), jnp.array(len(blocks))

        def update(number: Array, carry: tuple[RWState, Array]) -> tuple[RWState, Array]:
            (current, is_accepted), block = carry, table[number]

            def placed(point: Array) -> Array:
                return current.position.at[block].set(anchors[block] + scales[block] * point, mode="drop")

            here = (jnp.append(current.position, 1.0)[block] - anchors[block]) / scales[block]
            point, value, is_taken = _block_step(
                take(noise, number),
                lambda each: logdensity_fn(placed(each)),
                here,
                block < size,
                difference,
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


def _random_blocks(noise: _Noise, width: int, probability: float) -> tuple[Array, Array]:
    """Return a table with one block in each row, padded with `size`, and how many rows count."""

    def place(last: tuple[Array, Array], is_new: Array) -> tuple[tuple, tuple]:
        is_new |= last[1] == width - 1
        cell = last[0] + is_new, jnp.where(is_new, 0, last[1] + 1)
        return cell, cell

    size, breaks = len(noise.order), noise.breaks < ndtri(probability)
    rows, places = jax.lax.scan(place, (jnp.array(-1), jnp.array(width - 1)), breaks)[1]
    table = jnp.full((size, width), size).at[rows, places].set(jnp.argsort(noise.order))
    return table, rows[-1] + 1


def _fixed_blocks(blocks: Sequence[Sequence[int]], size: int) -> Array:
    if sorted(index for block in blocks for index in block) != list(range(size)):
        raise InputError(f"blocks must hold each coordinate from 0 to {size - 1} exactly once.")
    width = max(map(len, blocks))
    return jnp.array([[*block] + [size] * (width - len(block)) for block in blocks])


def _block_step(
    noise: _Noise, density: LogDensity, here: Array, is_real: Array, difference: float | None
) -> tuple[Array, Array, Array]:
    """Return a proposal, its log density and whether it is accepted.

    The anchor is at zero, in units of scale.
    """

    def search(moves: Array, slacks: Array) -> _Fitted:
        return _newton(density, _anneal(moves, slacks, density, is_real), is_real, difference)

    fits = jax.vmap(search)(noise.moves, _TEMPERATURES * _exponential(noise.slacks))
    chosen = take(fits, noise.choice.argmax())
    offset = chosen.axes @ (noise.offset / jnp.sqrt(chosen.precisions * jnp.mean(noise.stretch**2)))
    point = is_real * (chosen.centre + offset)

    # Both densities come from one call, so a caller's own for the state need not be compiled.
    value, proposed = jax.vmap(density)(jnp.stack([here, point]))
    log_ratio = (
        proposed - value + _log_mixture(fits, here, is_real.sum()) - _log_mixture(fits, point, is_real.sum())
    )
    return point, proposed, log_ratio + _exponential(noise.acceptance) > 0


def _log_mixture(fits: _Fitted, point: Array, size: Array) -> Array:
    distances = jnp.sum(
        fits.precisions * jnp.einsum("sij,si->sj", fits.axes, point - fits.centre) ** 2, axis=1
    )
    return logsumexp(jnp.log(fits.precisions).sum(axis=1) / 2 - (_DF + size) / 2 * jnp.log1p(distances / _DF))


def _anneal(moves: Array, slacks: Array, density: LogDensity, is_real: Array) -> Array:
    """Return the best point of a cooling random walk, which first leaves the anchor whatever it costs."""

    def step(held: tuple[Array, Array], turn: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        move, slack = turn
        value = density(point := held[0] + is_real * move)
        is_taken = value + slack > held[1]
        held = jnp.where(is_taken, point, held[0]), jnp.where(is_taken, value, held[1])
        return held, held

    points, values = jax.lax.scan(step, (jnp.zeros(len(is_real)), jnp.array(-jnp.inf)), (moves, slacks))[1]
    return points[values.argmax()]


def _newton(density: LogDensity, start: Array, is_real: Array, difference: float | None) -> _Fitted:
    """Climb until a step gains what its parabola foretold. Curvatures count by size, so steps go uphill."""

    def step(state: tuple) -> tuple:
        fitted, count, _ = state
        value, gradient, bend = _derivatives(density, fitted.centre, difference)
        is_usable = jnp.isfinite(value) & jnp.isfinite(bend).all() & jnp.isfinite(gradient).all()
        curvature = jnp.where(is_usable & is_real & is_real[:, None], bend, jnp.eye(len(start)))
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


def _derivatives(density: LogDensity, point: Array, difference: float | None) -> tuple[Array, Array, Array]:
    """Return the value, the gradient and minus the Hessian."""
    if difference:
        value, gradient, bend = map(jnp.asarray, differences(jax.vmap(density), point[None], difference, jnp))
        return value[0], gradient[0], bend[0]

    def slope(at: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(density)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(point)
    return value, gradient, -hessian
