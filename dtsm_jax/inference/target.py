"""A posterior in the form that searches and the default sampler take: evaluated in compiled batches."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.search import Found, Scatter, find_peaks
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.lockstep import call
from dtsm_jax.support.precision import to_numpy

BATCH = 1024
_COSTLY_BATCH = 128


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

    density: Callable[..., tuple[Array, Array, Any]]
    data: Any
    models: ModelPrior
    start: np.ndarray
    n_curved: int
    """How many of the first coordinates need a flexible proposal."""
    lanes: int = BATCH
    """How many rows of a batch a CPU takes at a time. Fewer may keep the work within its cache."""
    scatter: Scatter | None = None
    """Gives other starts for the search, if the posterior may have several modes."""
    n_noise: int | None = None
    """How many standard normals `density` takes, if not one for each indicator."""
    least_share: float = 0.0
    """If any effective size is under this share of the draws, the run starts afresh."""
    shortcuts: Shortcuts | None = None
    """A target that has them is costly. It is called on fewer rows at a time, and for fewer draws."""

    def by_shortcut(self, name: Literal["smooth", "rough", "frozen"]) -> "Target":
        """Return the target under one of its shortcuts, if it has any."""
        return self._replace(data=getattr(self.shortcuts, name)) if self.shortcuts else self

    @property
    def batch(self) -> int:
        """How many rows one compiled call takes."""
        return _COSTLY_BATCH if self.shortcuts and jax.default_backend() == "cpu" else BATCH

    @property
    def noise_size(self) -> int:
        """The length of one point's noise."""
        return len(self.models.is_open) if self.n_noise is None else self.n_noise

    def peaks(self, included: np.ndarray, rng: np.random.Generator, tolerance: float) -> Found:
        """Return the highest peaks of one model's smooth density."""
        smooth = self.by_shortcut("smooth")
        return find_peaks(
            lambda points: smooth.evaluate(points, included)[0], self.start, self.scatter, rng, tolerance
        )

    @property
    def compiled(self) -> Callable[..., tuple]:
        """The function that gives a batch's smooth log densities, log weights and draws."""
        return _compiled(self.density, self.lanes if jax.default_backend() == "cpu" else BATCH)

    def evaluate(self, positions: np.ndarray, included: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the smooth log density and the draws at zero noise.

        One position or model may serve all rows.
        """
        count = max(len(np.atleast_2d(positions)), len(np.atleast_2d(included)))
        rows = tuple(np.broadcast_to(array, (count, array.shape[-1])) for array in (positions, included))
        noise, offset = np.zeros((self.batch, self.noise_size)), np.zeros(self.batch)
        return in_batches(
            lambda batch: call(self.compiled, self.data, *batch, noise, offset)[::2], rows, self.batch
        )

    def weigh(
        self, positions: Numeric, included: Numeric, noise: np.ndarray, log_proposal: Numeric | None = None
    ) -> tuple[np.ndarray, Any]:
        """Return the whole log density at given noise, less that of any proposal, and the draws."""
        rows = positions, included, noise, np.zeros(len(noise)) if log_proposal is None else log_proposal
        if len(noise) == self.batch:
            return call(self.compiled, self.data, *rows)[1:]
        return in_batches(
            lambda batch: call(self.compiled, self.data, *batch)[1:], to_numpy(rows), self.batch
        )


@functools.cache
def _compiled(density: Callable[..., Any], lanes: int) -> Callable[..., tuple[Array, Array, Any]]:
    @jax.jit
    def weigh_batch(data: Any, position: Array, included: Array, noise: Array, log_proposal: Array) -> tuple:
        rows = position, included, noise
        smooth, factor, draw = jax.lax.map(lambda row: density(data, *row), rows, batch_size=lanes)
        values = smooth, smooth + jnp.log(factor) - log_proposal
        return *(jnp.where(jnp.isfinite(value), value, -jnp.inf) for value in values), draw

    return weigh_batch
