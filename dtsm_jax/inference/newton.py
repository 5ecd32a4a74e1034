"""Find the peaks of a smooth function that is cheap in batches, by Newton's method in a trust region.

Derivatives come from central differences over one batch. That reuses the compiled batch, where automatic
differentiation would spend seconds compiling a Hessian that is needed only a few dozen times. The same step
runs in NumPy between a CPU's batches, and inside one compiled loop on an accelerator.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtsm_jax.support.arrays import Numeric, Scalar, Tree
from dtsm_jax.support.batching import take
from dtsm_jax.support.differences import differences

BatchFunction = Callable[[np.ndarray], np.ndarray]
"""Maps points, one in each row, to their values."""

MOST_STEPS = 200
_STEP = 1e-4
_FIRST_RADIUS = 0.1
_LARGEST_RADIUS = 10.0
_DAMPINGS = np.r_[0, np.geomspace(1e-8, 1, 127)]
"""What may be added to the curvature, as shares of an amount that surely keeps a step within the radius."""


class Peak(NamedTuple):
    """A local maximum, with minus the Hessian there."""

    position: np.ndarray
    value: float
    curvature: np.ndarray

    def covariance(self, largest_sd: float) -> np.ndarray:
        """Return the inverse of the curvature, with no direction wider than `largest_sd`."""
        values, vectors = np.linalg.eigh(self.curvature)
        return vectors / np.maximum(np.abs(values), largest_sd**-2) @ vectors.T

    @property
    def log_weight(self) -> float:
        """The log mass of its normal approximation, up to a constant."""
        return self.value + np.linalg.slogdet(self.covariance(1.5))[1] / 2

    @property
    def whitening(self) -> np.ndarray:
        """The matrix that turns offsets from the peak, in rows, into standard deviations."""
        return np.linalg.inv(np.linalg.cholesky(self.covariance(1.0))).T

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how many standard deviations each point is from the peak."""
        return np.linalg.norm((points - self.position) @ self.whitening, axis=-1)


class Parabola(NamedTuple):
    """The function near some points."""

    position: Float[Numeric, "start dim"]
    value: Float[Numeric, " start"]
    slope: Float[Numeric, "start dim"]
    curvature: Float[Numeric, "start dim dim"]

    def peaks(self) -> list[Peak]:
        """Return each point as a peak."""
        rows = zip(*map(np.asarray, (self.position, self.value, self.curvature)), strict=True)
        return [Peak(position, float(value), curvature) for position, value, curvature in rows]


class _Climb(NamedTuple):
    here: Parabola
    radius: Float[Numeric, " start"]
    is_done: Bool[Numeric, " start"]


def climb(function: BatchFunction, start: np.ndarray, tolerance: float, max_steps: int = MOST_STEPS) -> Peak:
    """Climb until a step would gain less than `tolerance`.

    Coordinates should be of order one or less. The function may return minus infinity.
    """
    return climb_each(function, np.asarray(start, float)[None], tolerance, max_steps)[0]


@np.errstate(all="ignore")
def climb_each(function: BatchFunction, starts: np.ndarray, tolerance: float, max_steps: int) -> list[Peak]:
    """Climb from several starts in step."""
    here = _measured(function, starts.copy(), np)
    state = _Climb(here, np.full(len(starts), _FIRST_RADIUS), ~np.isfinite(here.value))
    for _ in range(max_steps):
        if not len(rows := np.flatnonzero(~state.is_done)):
            break
        moved = _advanced(function, take(state, rows), tolerance, np)
        for whole, part in zip(jax.tree.leaves(state), jax.tree.leaves(moved), strict=True):
            whole[rows] = part
    return state.here.peaks()


def climb_compiled(function: Callable, starts: Array, tolerance: Scalar, max_steps: Scalar) -> Parabola:
    """Do the same inside compiled code."""

    def step(carry: tuple[_Climb, Array]) -> tuple[_Climb, Array]:
        state, count = carry
        return _either(state.is_done, state, _advanced(function, state, tolerance, jnp), jnp), count + 1

    # A first step from nowhere measures the starts, so that the function is compiled only once.
    count, size = starts.shape
    nowhere = Parabola(starts, jnp.full(count, -jnp.inf), 0 * starts, jnp.tile(jnp.eye(size), (count, 1, 1)))
    first = _Climb(nowhere, jnp.full(count, _FIRST_RADIUS), jnp.zeros(count, bool)), jnp.array(0)
    return jax.lax.while_loop(lambda now: ~now[0].is_done.all() & (now[1] <= max_steps), step, first)[0].here


def _advanced(function: Callable, state: _Climb, tolerance: Scalar, xp: ModuleType) -> _Climb:
    """Try one step from each point, and keep it if it gains a fair share of what the parabola foretold."""
    here, radius, _ = state
    move, foretold = _best_move(here, radius, xp)
    there, is_first = _measured(function, here.position + move, xp), ~xp.isfinite(here.value)
    share, length = (there.value - here.value) / foretold, xp.linalg.norm(move, axis=1)
    longer = xp.where((share > 0.75) & (length > 0.7 * radius), 2 * radius, radius)
    following = _either(is_first | (share > 0.15), there, here, xp)

    curvatures, axes = xp.linalg.eigh(following.curvature)
    remaining = xp.sum(
        (following.slope[:, None] @ axes)[:, 0] ** 2 / xp.maximum(xp.abs(curvatures), 1), axis=1
    )
    is_flat = (curvatures[:, 0] > -1) & (remaining < 2 * tolerance)
    return _Climb(
        following,
        xp.where(
            is_first | (share >= 0.25),
            xp.minimum(xp.where(is_first, radius, longer), _LARGEST_RADIUS),
            length / 4,
        ),
        xp.where(is_first, ~xp.isfinite(there.value), is_flat | ~(foretold > 1e-3 * tolerance)),
    )


def _best_move(here: Parabola, radius: Numeric, xp: ModuleType) -> tuple[Numeric, Numeric]:
    """Return the move to the parabola's highest point within the radius, and the gain there."""
    curvatures, axes = xp.linalg.eigh(here.curvature)
    slope, lowest = (here.slope[:, None] @ axes)[:, 0], curvatures[:, :1]
    dampings = xp.maximum(-lowest, 0) + (xp.linalg.norm(slope, axis=1) / radius)[:, None] * _DAMPINGS
    moves = slope[:, None] / xp.maximum(curvatures[:, None] + dampings[..., None], 1e-100)
    least_damped = xp.argmax(xp.linalg.norm(moves, axis=2) <= 1.001 * radius[:, None], axis=1)
    move = moves[xp.arange(len(moves)), least_damped]

    # On a saddle, the rest of the radius goes along the direction that bends up, even if it has no slope.
    spare = xp.sqrt(xp.maximum(radius[:, None] ** 2 - xp.sum(move[:, 1:] ** 2, axis=1, keepdims=True), 0))
    move = xp.concatenate(
        [xp.where(lowest < 0, xp.copysign(spare, slope[:, :1]), move[:, :1]), move[:, 1:]], 1
    )
    return (axes @ move[..., None])[..., 0], xp.sum(move * (slope - curvatures * move / 2), axis=1)


def _measured(function: Callable, points: Numeric, xp: ModuleType) -> Parabola:
    size, found = points.shape[1], Parabola(points, *differences(function, points, _STEP, xp))
    lost = Parabola(points, np.array(-np.inf), np.zeros(size), np.eye(size))
    return _either(xp.isfinite(found.curvature).all(axis=(1, 2)), found, lost, xp)


def _either(is_first: Numeric, first: Tree, second: Tree, xp: ModuleType) -> Tree:
    """Choose between two pytrees, row by row."""
    return jax.tree.map(
        lambda one, other: xp.where(is_first.reshape(-1, *[1] * (one.ndim - 1)), one, other), first, second
    )
