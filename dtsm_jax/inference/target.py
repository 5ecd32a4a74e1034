"""A posterior in the form that searches and the default sampler take: evaluated in compiled batches."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtsm_jax.inference import newton
from dtsm_jax.inference.effort import ORDINARY, Effort
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.search import Found, Listed, Scatter, distinct, find_peaks
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.devices import is_accelerator, memory_of_device
from dtsm_jax.support.lockstep import call, group_width
from dtsm_jax.support.precision import to_numpy
from dtsm_jax.support.rows import bytes_per_row, map_rows

BATCH = 1024
_MOST_LANES = 2**15
_SHARE_OF_MEMORY = 0.5
_CLIMBS = 4
"""How many climbs an accelerator makes at once."""

Density = Callable[..., tuple[Array, Array, Any]]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Program:
    """The part of a target that compiled code holds constant."""

    density: Density
    noise_size: int
    lanes: int

    def weigh(
        self,
        data: object,
        position: Array,
        included: Array,
        noise: Array,
        log_proposal: Scalar,
        count: Scalar | None = None,
    ) -> tuple[Array, Array, Any]:
        """Return the smooth log densities, log weights and draws of at least the first `count` rows."""
        rows = position, included, noise
        smooth, factor, draw = map_rows(
            lambda given, row: self.density(given, *row), data, rows, self.lanes, count
        )
        weight = smooth + jnp.log(factor) - log_proposal
        return (
            jnp.where(jnp.isfinite(smooth), smooth, -jnp.inf),
            jnp.where(jnp.isfinite(weight), weight, -jnp.inf),
            draw,
        )

    def climb(
        self, data: object, starts: Array, included: Array, tolerance: Scalar, max_steps: Scalar
    ) -> newton.Parabola:
        """Return where Newton's method leads from each start."""

        def heights(points: Array) -> Array:
            models, noise = jnp.tile(included, (len(points), 1)), jnp.zeros((len(points), self.noise_size))
            return self.weigh(data, points, models, noise, 0.0)[0]

        return newton.climb_compiled(heights, starts, tolerance, max_steps)


weigh_batch = compiled(Program.weigh, is_hot=True)
_climb = compiled(Program.climb, is_hot=True)


class Shortcuts(NamedTuple):
    """Other data for a costly density, which make it cheaper and less exact. No kept draw uses them."""

    smooth: Any
    """For the search, which takes numerical derivatives."""
    rough: Any
    """For the warm-up."""
    frozen: Any
    """For the odds of the models near the start, where only the indicators vary."""
    has_failed: Callable[[Any], np.ndarray]
    """Says of which draws the density could not be computed."""


class Target(NamedTuple):
    """A posterior over continuous coordinates and indicators.

    `density(data, position, included, noise)` handles one point, with one standard normal in `noise` for each
    indicator. It returns a smooth log density, a nonnegative factor that is an unbiased estimate of the rest
    of the density, and a pytree to keep as the draw. Code is compiled once for each function and shape.
    """

    density: Density
    data: Any
    models: ModelPrior
    start: np.ndarray
    n_curved: int
    """How many of the first coordinates need a flexible proposal."""
    lanes: int = BATCH
    """How many rows of a batch a CPU takes at a time. With one, its loop is compiled in one piece."""
    scatter: Scatter | None = None
    """Gives other starts for the search, if the posterior may have several modes."""
    n_noise: int | None = None
    """How many standard normals `density` takes, if not one for each indicator."""
    effort: Effort = ORDINARY
    shortcuts: Shortcuts | None = None

    def by_shortcut(self, name: Literal["smooth", "rough", "frozen"]) -> "Target":
        """Return the target under one of its shortcuts, if it has any."""
        return self._replace(data=getattr(self.shortcuts, name)) if self.shortcuts else self

    @property
    def noise_size(self) -> int:
        """The length of one point's noise."""
        return len(self.models.is_open) if self.n_noise is None else self.n_noise

    @property
    def program(self) -> Program:
        """The density as this device runs it. An accelerator has as many lanes as its memory allows."""
        if not is_accelerator():
            return Program(self.density, self.noise_size, self.lanes)
        row = self.data, self.start, self.models.is_open, np.zeros(self.noise_size)
        room = _SHARE_OF_MEMORY * memory_of_device() / group_width() / bytes_per_row(self.density, *row)
        return Program(self.density, self.noise_size, 2 ** int(np.log2(np.clip(room, 2, _MOST_LANES))))

    def climb(
        self, starts: np.ndarray, included: np.ndarray, tolerance: float, max_steps: int = newton.MOST_STEPS
    ) -> list[newton.Peak]:
        """Return the peak of one model's smooth density that each start leads to."""
        smooth = self.by_shortcut("smooth")
        if not is_accelerator():
            return newton.climb_each(
                lambda points: smooth.evaluate(points, included)[0], starts, tolerance, max_steps
            )
        climb = functools.partial(call, _climb, self.program, smooth.data)
        return in_batches(lambda some: climb(some, included, tolerance, max_steps), starts, _CLIMBS).peaks()

    def peaks(self, included: np.ndarray, rng: np.random.Generator, tolerance: float) -> Found:
        """Return the highest peaks of one model's smooth density."""
        if isinstance(self.scatter, Listed) and len(self.scatter.starts) < _CLIMBS:
            starts = np.vstack([self.start, self.scatter.starts])
            return distinct(self.climb(starts, included, tolerance), len(starts))
        smooth = self.by_shortcut("smooth")
        return find_peaks(
            lambda points: smooth.evaluate(points, included)[0],
            self.start,
            self.scatter,
            rng,
            tolerance,
            lambda _, start, least: self.climb(start[None], included, least)[0],
        )

    def evaluate(self, positions: np.ndarray, included: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the smooth log density and the draws at zero noise.

        One position or model may serve all rows.
        """
        count = max(len(np.atleast_2d(positions)), len(np.atleast_2d(included)))
        rows = (np.broadcast_to(array, (count, array.shape[-1])) for array in (positions, included))
        return to_numpy(self._in_batches(*rows, np.zeros((count, self.noise_size)), np.zeros(count))[::2])

    def weigh(
        self, positions: Numeric, included: Numeric, noise: np.ndarray, log_proposal: Numeric | None = None
    ) -> tuple[np.ndarray, Any]:
        """Return the whole log density at given noise, less that of any proposal, and the draws."""
        return self._in_batches(
            positions, included, noise, np.zeros(len(noise)) if log_proposal is None else log_proposal
        )[1:]

    def _in_batches(self, *rows: Numeric) -> tuple:
        program, count = self.program, len(rows[0])
        size = (
            max(min(program.lanes, 4 * BATCH), self.effort.batch) if is_accelerator() else self.effort.batch
        )
        if count == size:
            return call(weigh_batch, program, self.data, *rows, np.int64(size))

        def one_batch(batch: tuple) -> tuple:
            *given, numbers = batch
            return call(weigh_batch, program, self.data, *given, numbers[-1] - numbers[0] + 1)

        return in_batches(one_batch, (*to_numpy(rows), np.arange(count)), size)
