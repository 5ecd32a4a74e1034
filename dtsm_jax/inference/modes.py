"""The modes of a posterior, and how they share it out.

Each point belongs to the modes in fractions that sum to one. That splits the posterior into one smooth piece
for each mode, and each piece can have a proposal of its own.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from dtsm_jax.inference.newton import Peak
from dtsm_jax.inference.target import Target
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.errors import InputError

_DF = 30
_LOWEST_LOG_WEIGHT = -12.0
"""A peak whose normal approximation has less weight than this, against the best, gets no proposal."""
_NOTABLE_SHARE = 0.01


class Territories(NamedTuple):
    """The peaks as arrays. A spare place has a height of minus infinity."""

    heights: Float[Numeric, " mode"]
    centres: Float[Numeric, "mode dim"]
    whitenings: Float[Numeric, "mode dim dim"]

    def log_fractions(self, positions: Numeric, xp: ModuleType = np) -> Float[Numeric, "mode point"]:
        """Return the log of the fraction of each point that belongs to each mode."""
        distances = xp.sum(((positions - self.centres[:, None]) @ self.whitenings) ** 2, axis=2)
        heights = self.heights[:, None] - (_DF + positions.shape[1]) / 2 * xp.log1p(distances / _DF)
        heights -= heights.max(axis=0)
        return heights - xp.log(xp.exp(heights).sum(axis=0))


class Modes(NamedTuple):
    """The peaks that may carry weight, heaviest first."""

    peaks: list[Peak]
    n_starts: int

    def territories(self, n_places: int, size: int) -> Territories:
        """Return the peaks in arrays with so many places, for points of that size."""
        spare = [(-np.inf, np.zeros(size), np.eye(size))] * (n_places - len(self.peaks))
        rows = [(peak.value, peak.position, peak.whitening) for peak in self.peaks] + spare
        return Territories(*map(np.array, zip(*rows, strict=True)))

    def log_fractions(self, positions: np.ndarray) -> np.ndarray:
        """Return the log of the fraction of each point that belongs to each mode, by mode and point."""
        return np.asarray(self.territories(len(self.peaks), positions.shape[1]).log_fractions(positions))

    def facts(self, draws: np.ndarray | None = None) -> dict[str, float]:
        """Return how many modes carry weight, and the largest share: by the draws, or else by the peaks."""
        if draws is None or len(self.peaks) == 1:
            shares = special.softmax([peak.log_weight for peak in self.peaks])
        else:
            shares = np.exp(self.log_fractions(draws)).mean(axis=1)
        return {
            "n_starts": self.n_starts,
            "highest_peak": max(float(peak.value) for peak in self.peaks),
            "n_modes": int((shares >= _NOTABLE_SHARE).sum()),
            "main_mode_share": float(shares.max()),
        }


def find_modes(target: Target, seed: int) -> Modes:
    """Search the largest model that the prior allows."""
    largest = target.models.forced_in | target.models.is_open
    peaks, n_starts = target.peaks(largest, np.random.default_rng([seed, 0, 2]), tolerance=1e-2)
    if not np.isfinite(peaks[0].value):
        raise InputError(
            "The posterior cannot be evaluated on these data. Use fewer factors or other maturities."
        )
    peaks = sorted(peaks, key=lambda peak: peak.log_weight, reverse=True)
    lowest = peaks[0].log_weight + _LOWEST_LOG_WEIGHT
    return Modes([peak for peak in peaks if peak.log_weight > lowest], n_starts)
