"""The search for modes, on a function whose peaks are known."""

import numpy as np

from dtsm_jax.inference.search import Listed, find_peaks


def test_a_start_far_down_a_long_ridge_is_followed_to_its_peak():
    def heights(points):
        points = np.atleast_2d(points)
        return np.maximum(-40 - (points**2).sum(axis=1) / 2, -((points - 30) ** 2) @ [0.5, 0.02])

    far_down = Listed(np.array([[33.0, 110.0]]))
    (peak,) = find_peaks(heights, np.full(2, 0.1), far_down, np.random.default_rng(0), 1e-8).peaks
    np.testing.assert_allclose(peak.position, 30, atol=1e-2)
