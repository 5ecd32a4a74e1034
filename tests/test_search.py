"""The search for modes, on a function whose peaks are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dtsm_jax.inference import newton
from dtsm_jax.inference.search import Listed, find_peaks


def test_a_start_far_down_a_long_ridge_is_followed_to_its_peak():
    def heights(points):
        points = np.atleast_2d(points)
        return np.maximum(-40 - (points**2).sum(axis=1) / 2, -((points - 30) ** 2) @ [0.5, 0.02])

    far_down = Listed(np.array([[33.0, 110.0]]))
    (peak,) = find_peaks(heights, np.full(2, 0.1), far_down, np.random.default_rng(0), 1e-8).peaks
    np.testing.assert_allclose(peak.position, 30, atol=1e-2)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_newton_follows_a_curved_ridge_leaves_a_saddle_and_gives_up_outside(is_compiled, float64):
    """Rosenbrock's valley in the first two coordinates, and a double well in the third."""

    def heights(points):
        x, y, z = points.T
        return jnp.where(x < 5, -((1 - x) ** 2) - 100 * (y - x**2) ** 2 - 3 * (z**2 - 1) ** 2, -jnp.inf)

    starts = np.array([[-1.2, 1, 0.5], [1, 1, 0], [6, 0, 0]])
    if is_compiled:
        peaks = jax.jit(lambda: newton.climb_compiled(heights, jnp.asarray(starts), 1e-10, 200))().peaks()
    else:
        peaks = newton.climb_each(lambda points: np.asarray(heights(points)), starts, 1e-10, 200)
    for peak in peaks[:2]:
        np.testing.assert_allclose(np.abs(peak.position), 1, atol=1e-4)
        np.testing.assert_allclose(peak.curvature, [[802, -400, 0], [-400, 200, 0], [0, 0, 24]], atol=0.3)
    assert peaks[2].value == -np.inf
