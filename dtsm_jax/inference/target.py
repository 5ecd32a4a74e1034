"""A posterior in the form that searches and the default sampler take: evaluated in compiled batches."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.search import Found, Scatter, find_peaks
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.lockstep import call

BATCH = 1024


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

    @property
    def noise_size(self) -> int:
        """The length of one point's noise."""
        return len(self.models.is_open) if self.n_noise is None else self.n_noise

    def peaks(self, included: np.ndarray, rng: np.random.Generator, tolerance: float) -> Found:
        """Return the highest peaks of one model's smooth density."""
        return find_peaks(
            lambda points: self.evaluate(points, included)[0], self.start, self.scatter, rng, tolerance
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
        noise, offset = np.zeros((BATCH, self.noise_size)), np.zeros(BATCH)
        return in_batches(
            lambda batch: call(self.compiled, self.data, *batch, noise, offset)[::2], rows, BATCH
        )

    def weigh(self, positions: np.ndarray, included: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the whole log density and the draws, at given noise."""
        rows = positions, included, noise, np.zeros(len(noise))
        return in_batches(lambda batch: call(self.compiled, self.data, *batch)[1:], rows, BATCH)


@functools.cache
def _compiled(density: Callable[..., Any], lanes: int) -> Callable[..., tuple[Array, Array, Any]]:
    @jax.jit
    def weigh_batch(data: Any, position: Array, included: Array, noise: Array, log_proposal: Array) -> tuple:
        rows = position, included, noise
        smooth, factor, draw = jax.lax.map(lambda row: density(data, *row), rows, batch_size=lanes)
        values = smooth, smooth + jnp.log(factor) - log_proposal
        return *(jnp.where(jnp.isfinite(value), value, -jnp.inf) for value in values), draw

    return weigh_batch
