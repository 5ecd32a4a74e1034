"""Where the sampler first linearises the surveys: at the coefficients' mode, given a typical position."""

from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Array

from dtsm_jax.kernels.regression import Regression
from dtsm_jax.models.jsz.surveys.term import Tangent
from dtsm_jax.support.precision import to_numpy

_LARGEST = 1e50


def best_tangent(
    expanded: Callable[[np.ndarray], tuple[Regression, Tangent, Array]], variances: np.ndarray
) -> Tangent:
    """Return the tangent in μ and Φ. A coefficient whose prior variance is zero is left out.

    `expanded` gives the yields' regression, the surveys' tangent at some coefficients, and those ones'
    offset.
    """
    is_free = variances > 0
    elements = np.eye(len(is_free))[:, is_free]
    latest: dict[bytes, tuple[Regression, Tangent, Array]] = {}

    def expand(free: np.ndarray) -> tuple[Regression, Tangent, Array]:
        if (key := free.tobytes()) not in latest:
            latest[key] = to_numpy(expanded(elements @ free))
        return latest[key]

    best = np.zeros(is_free.sum())
    regression = expand(best)[0]
    precision = np.asarray(regression.precision)[np.ix_(is_free, is_free)] + np.diag(1 / variances[is_free])
    root, alone = np.linalg.cholesky(precision).T, np.linalg.solve(precision, regression.score[is_free])

    def residuals(free: np.ndarray) -> np.ndarray:
        both = np.r_[root @ (free - alone), expand(free)[1].at(elements @ free)]
        return np.nan_to_num(both, nan=_LARGEST).clip(-_LARGEST, _LARGEST)

    def slopes(free: np.ndarray) -> np.ndarray:
        return np.r_[root, expand(free)[1].slope @ elements]

    if is_free.any():  # Zero gives the Q dynamics, which are never explosive.
        starts = [start for start in (best, alone) if np.abs(residuals(start)).max() < _LARGEST]
        found = [
            scipy.optimize.least_squares(residuals, each, slopes, x_scale="jac", ftol=1e-5) for each in starts
        ]
        best = min(found, key=lambda each: each.cost).x
    _, tangent, offset = expand(best)
    return tangent.shifted(-offset)
