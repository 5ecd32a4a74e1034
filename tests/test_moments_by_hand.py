"""Sums and derivatives inside the likelihoods, against SciPy and a dense joint Gaussian."""

import jax
import numpy as np
import pytest
from scipy import linalg, stats

from dtsm_jax import affine
from dtsm_jax.affine import steady
from dtsm_jax.models.futures.posterior import transitions
from tests import by_hand
from tests.affine.test_kalman import SHOCKS, build, dense, observations
from tests.models.futures.test_futures_by_hand import PARAMS

pytestmark = pytest.mark.usefixtures("float64")


def test_the_stationary_state_of_a_root_near_one():
    transition, intercept = np.diag([0.99999, 0.9, 0.5]) + 0.1 * np.eye(3, k=1), np.array([0.2, -0.1, 0.3])
    state = affine.stationary_state(affine.VAR(intercept, transition), SHOCKS)
    np.testing.assert_allclose(state.covariance, linalg.solve_discrete_lyapunov(transition, SHOCKS))
    np.testing.assert_allclose(state.mean, np.linalg.solve(np.eye(3) - transition, intercept))


def test_the_steady_likelihoods_slope_in_the_first_mean():
    """Large errors make the filter slow to forget its start. The density is quadratic in that mean."""
    system, values = build(is_stationary=False, scale=20), observations("complete")
    plan, mean = steady.schedule(values, 3, 1), system.initial.mean

    def starting_at(first):
        return system._replace(initial=system.initial._replace(mean=first))

    found = jax.jit(jax.grad(lambda first: steady.log_likelihood(starting_at(first), values, plan)))(mean)
    above, below = (
        [dense(starting_at(mean + sign * axis), values)[0] for axis in np.eye(3)] for sign in (1, -1)
    )
    np.testing.assert_allclose(found, np.subtract(above, below) / 2, rtol=1e-6)


def test_the_density_of_a_path_of_futures_factors_without_risk_prices():
    params, path = PARAMS | {"rho": 0.9}, np.random.default_rng(0).normal(0, 0.1, (50, 3)).cumsum(axis=0)
    draw = by_hand.futures(params, 91)
    shocks = path[1:] - path[:-1] @ draw.q[1:, 1:].T
    found = jax.jit(lambda rho, sigma: transitions(path).regression(rho, sigma)[1])(0.9, draw.sigma)
    assert float(found) == pytest.approx(
        stats.multivariate_normal(cov=draw.sigma @ draw.sigma.T).logpdf(shocks).sum()
    )
