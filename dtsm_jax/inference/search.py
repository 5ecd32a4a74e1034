"""Find the highest peaks of a function that may have many, from many starts at once.

Newton's method needs a whole batch for one step from one start. Here a step costs only a gradient and a line
search, so dozens of starts share a batch, and Newton's method finishes the few that end high.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dtsm_jax.inference import newton
from dtsm_jax.inference.newton import BatchFunction, Peak

Scatter = Callable[[np.ndarray, np.random.Generator], np.ndarray]
"""Takes the highest point so far, and returns other places to start from, one in each row."""

_MOST_ROUNDS = 4
_MOST_STEPS = 60
_LENGTHS = np.geomspace(1e-3, 8, 14)
"""The multiples of a step that the line search tries."""
_DIFFERENCE = 1e-4
"""The step of a numerical derivative, in standard deviations."""
_FLAT = 0.02
_NEGLIGIBLE = 15.0
"""A peak this far below the highest, in log density, is not worth finishing."""
_SAME_PEAK = 2.0
"""Points within this many standard deviations are on one peak."""


@dataclasses.dataclass(frozen=True)
class Listed:
    """Starts that are known beforehand."""

    starts: np.ndarray

    def __call__(self, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.starts


class Found(NamedTuple):
    """The outcome of a search."""

    peaks: list[Peak]
    """The distinct peaks near the highest in height, highest first."""
    n_starts: int


def find_peaks(
    function: BatchFunction,
    start: np.ndarray,
    scatter: Scatter | None,
    rng: np.random.Generator,
    tolerance: float,
    climb: Callable[[BatchFunction, np.ndarray, float], Peak] = newton.climb,
) -> Found:
    """Climb from `start`, and then from scattered starts until a round of them finds nothing higher."""
    peaks, n_starts = [climb(function, start, tolerance)], 1
    if scatter is None:
        return Found(peaks, n_starts)
    for _ in range(_MOST_ROUNDS):
        best = peaks[0]
        starts = scatter(best.position, rng)
        n_starts += len(starts)
        ends, heights = _ascend(function, starts, peaks) if len(starts) else (starts, np.empty(0))
        for index in np.argsort(-heights):
            if heights[index] > peaks[0].value - _NEGLIGIBLE and not _is_known(ends[index], peaks):
                peak = climb(function, ends[index], tolerance)
                if not _is_known(peak.position, peaks):
                    peaks = sorted([*peaks, peak], key=lambda each: -each.value)
        if peaks[0] is best:
            break
    return distinct(peaks, n_starts)


def distinct(peaks: list[Peak], n_starts: int) -> Found:
    """Return the outcome of a search whose climbs ended at these peaks."""
    best, *others = sorted(peaks, key=lambda each: -each.value)
    kept = [best]
    for peak in others:
        if peak.value >= best.value - _NEGLIGIBLE and not _is_known(peak.position, kept):
            kept.append(peak)
    return Found(kept, n_starts)


def _is_known(points: np.ndarray, peaks: list[Peak]) -> np.ndarray:
    """Return whether each point is on one of the peaks."""
    is_known = np.zeros(points.shape[:-1], dtype=bool)
    for peak in peaks:
        if np.isfinite(peak.value):
            is_known |= peak.distance(points) < _SAME_PEAK
    return is_known


def _ascend(function: BatchFunction, starts: np.ndarray, peaks: list[Peak]) -> tuple[np.ndarray, np.ndarray]:
    """Run BFGS from every start in step, and return where each ends, and how high.

    Steps are measured in the standard deviations of the best peak so far, which other peaks mostly share. A
    start is given up once it joins a known peak, or climbs too slowly to come near the highest.
    """
    scale = np.linalg.cholesky(peaks[0].covariance(1.0)).T
    count, size = starts.shape
    points, heights = starts.copy(), function(starts)
    inverse_curvatures = np.tile(np.eye(size), (count, 1, 1))
    steps, slopes, pace = np.zeros((count, size)), np.zeros((count, size)), np.zeros(count)

    def around(rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """Return the gain in height at each offset from each point."""
        values = function((points[rows, None] + offsets @ scale).reshape(-1, size))
        return values.reshape(len(rows), -1) - heights[rows, None]

    rows = np.flatnonzero(np.isfinite(heights))
    for n_left in range(_MOST_STEPS, 0, -1):
        if not len(rows):
            break
        slope = np.nan_to_num(around(rows, _DIFFERENCE * np.eye(size)) / _DIFFERENCE, neginf=0.0)
        inverse_curvatures[rows] = _updated(inverse_curvatures[rows], steps[rows], slopes[rows] - slope)
        direction = np.einsum("rij,rj->ri", inverse_curvatures[rows], slope)

        gains = around(rows, _LENGTHS[:, None] * direction[:, None])
        gain = np.maximum(gains.max(axis=1), 0)
        steps[rows], slopes[rows] = (_LENGTHS[gains.argmax(axis=1)] * (gain > 0))[:, None] * direction, slope
        points[rows] += steps[rows] @ scale
        heights[rows] += gain

        pace[rows] = np.maximum(gain, 0.7 * pace[rows])
        is_hopeful = heights[rows] + n_left * pace[rows] > max(heights.max(), peaks[0].value) - _NEGLIGIBLE
        rows = rows[(gain > 0) & (pace[rows] > _FLAT) & is_hopeful & ~_is_known(points[rows], peaks)]
    return points, heights


def _updated(inverses: np.ndarray, steps: np.ndarray, falls: np.ndarray) -> np.ndarray:
    """Return BFGS's inverse curvatures after steps over which the slopes fell by so much."""
    bend = np.einsum("ri,ri->r", steps, falls)
    weighted = np.divide(steps.T, bend, out=np.zeros_like(steps.T), where=bend > 1e-12).T
    kept = np.eye(steps.shape[1]) - weighted[:, :, None] * falls[:, None]
    return kept @ inverses @ kept.mT + weighted[:, :, None] * steps[:, None]
