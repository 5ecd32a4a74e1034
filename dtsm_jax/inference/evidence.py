"""Two estimates of the marginal likelihood from posterior draws, after DiCiccio and others (1997).

Both divide the unnormalised density at a central point by an estimate of the posterior density there, made
from the draws nearby. Both are exact for a normal posterior. The point is the draws' mean, because in many
dimensions no draw is near the mode.
"""

from collections.abc import Callable

import numpy as np
import scipy
from scipy import special

from dtsm_jax.support.errors import InputError

_VOLUME = 0.05


def local_evidence(draws: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray]) -> dict[str, float]:
    """Return the log evidence by the Bartlett-adjusted "laplace" estimator, and by the "candidate" one."""
    centre, root, size = draws.mean(axis=0), np.linalg.cholesky(np.cov(draws.T)), draws.shape[1]
    distances = np.sum(np.linalg.solve(root, (draws - centre).T) ** 2, axis=0)
    radius = special.chdtri(size, 1 - _VOLUME)
    is_near = distances < radius
    if is_near.sum() < 5:
        raise InputError(
            "Too few draws lie near the posterior's centre to estimate the evidence. Raise draws."
        )
    peak, *near = log_density(np.vstack([centre, draws[is_near]]))
    if peak == -np.inf:  # The prior rules this model out.
        return {"laplace": peak, "candidate": peak}
    laplace = peak + size / 2 * np.log(2 * np.pi) + np.log(np.diag(root)).sum()

    # Bartlett's factor rescales the normal so that it falls off as the posterior does within the ellipsoid.
    # The share of the draws inside then corrects its volume.
    stretch = distances[is_near].mean() / max(2 * (peak - np.mean(near)), 1e-9)
    bartlett = size / 2 * np.log(stretch) + np.log(special.chdtr(size, radius / stretch) / is_near.mean())

    # A normal kernel whose weights are worth the same share of the draws. The factor undoes its smoothing.
    def worth(width: float) -> float:
        return ((1 + 2 / width) / (1 + 1 / width) ** 2) ** (size / 2) - _VOLUME

    width = scipy.optimize.brentq(worth, 1e-9, 1e3)
    smoothed = special.logsumexp(-distances / (2 * width), b=1 / len(draws)) + size / 2 * np.log1p(1 / width)
    return {"laplace": float(laplace + bartlett), "candidate": float(laplace - smoothed)}
