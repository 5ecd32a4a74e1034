"""Find the peak of a smooth function that is cheap to evaluate in batches.

Derivatives come from central differences over one batch. That reuses the compiled batch, where automatic
differentiation would spend seconds compiling a Hessian that is needed only a few dozen times.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

BatchFunction = Callable[[np.ndarray], np.ndarray]
"""Maps points, one in each row, to their values."""

_STEP = 1e-4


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

    def distance(self, points: np.ndarray) -> np.ndarray:
        """Return how many standard deviations each point is from the peak."""
        root = np.linalg.cholesky(self.covariance(1.0))
        return np.linalg.norm((points - self.position) @ np.linalg.inv(root).T, axis=-1)


def climb(function: BatchFunction, start: np.ndarray, tolerance: float, max_steps: int = 200) -> Peak:
    """Run a trust-region Newton search until a step would gain less than `tolerance`.

    Coordinates should be of order one or less. The function may return minus infinity.
    """

    @functools.lru_cache(maxsize=8)
    def measure(point: bytes) -> tuple[float, np.ndarray, np.ndarray]:
        return _derivatives(lambda points: -function(points), np.frombuffer(point))

    def stop_when_flat(point: np.ndarray) -> None:
        _, gradient, hessian = measure(point.tobytes())
        values, vectors = np.linalg.eigh(hessian)
        if (
            values[0] > -1
            and np.sum((gradient @ vectors) ** 2 / np.maximum(np.abs(values), 1)) < 2 * tolerance
        ):
            raise StopIteration

    found = minimize(
        lambda point: measure(point.tobytes())[:2],
        np.array(start, dtype=float),
        jac=True,
        hess=lambda point: measure(point.tobytes())[2],
        method="trust-exact",
        callback=stop_when_flat,
        options={"initial_trust_radius": 0.1, "max_trust_radius": 10.0, "maxiter": max_steps},
    )
    value, _, hessian = measure(found.x.tobytes())
    return Peak(found.x, -value, hessian)


def _derivatives(function: BatchFunction, point: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    size = len(point)
    rows, columns = np.triu_indices(size, 1)
    axes = _STEP * np.eye(size)
    offsets = np.concatenate([axes, axes[rows] + axes[columns]])
    values = function(point + np.concatenate([np.zeros((1, size)), offsets, -offsets]))
    if not np.isfinite(values).all():
        return np.inf, np.zeros(size), np.eye(size)

    ahead, behind = np.split(values[1:], 2)
    second = (ahead + behind - 2 * values[0]) / _STEP**2
    hessian = np.diag(second[:size])
    hessian[rows, columns] = hessian[columns, rows] = (second[size:] - second[rows] - second[columns]) / 2
    return values[0], (ahead - behind)[:size] / (2 * _STEP), hessian
