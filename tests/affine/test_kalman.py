"""The filter, smoother and sampler, against statsmodels and a dense joint Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from dtsm_jax import InputError, affine
from dtsm_jax.affine import steady
from tests.support import MOST_ERRORS

pytestmark = pytest.mark.usefixtures("float64")

N_DATES = 30
TRANSITION = np.array([[0.95, 0.1, 0.05], [-0.05, 0.8, 0.0], [0.1, 0.0, 0.7]])
SHOCKS = np.array([[0.3, 0.1, 0.05], [0.1, 0.5, -0.1], [0.05, -0.1, 0.4]])
SLOPE = np.array([[1, 1, 0], [1, 0.6, 0], [1, 0.3, 0], [1, 0.1, 0], [0, 0, 1.0]])
"""Four noisy series of two states, and the third state without error."""


def build(is_stationary=True, scale=1.0):
    dynamics = affine.VAR(np.array([0.2, -0.1, 0.0]), TRANSITION)
    given = affine.Gaussian(np.array([1.0, 2, 3]), np.diag([0.01, 4, 1]))
    initial = affine.stationary_state(dynamics, SHOCKS) if is_stationary else given
    errors = scale * np.array([0.5, 0.2, 0.3, 1.0, 0])
    return affine.StateSpace(
        dynamics, SHOCKS, affine.Loadings(np.array([0.5, 1, 1.5, 2, 0]), SLOPE), errors, initial
    )


def observations(pattern):
    values = 2 + np.random.default_rng(0).standard_normal((N_DATES, 5)).cumsum(axis=0) / 2
    if pattern == "gaps":
        values[:9, 3] = values[12] = values[13, 4] = values[25, :3] = values[-1, 1] = np.nan
    return values


def dense(system, values):
    """Return the log density, and the mean and covariance of all states given all data."""
    powers = [np.linalg.matrix_power(TRANSITION, lag) for lag in range(N_DATES)]
    spread = np.block([[powers[t - s] * (s <= t) for s in range(N_DATES)] for t in range(N_DATES)])
    mean = spread @ np.r_[system.initial.mean, np.tile(system.dynamics.intercept, N_DATES - 1)]
    covariance = spread @ linalg.block_diag(system.initial.covariance, *[SHOCKS] * (N_DATES - 1)) @ spread.T
    is_seen = ~np.isnan(values.ravel())
    design = np.kron(np.eye(N_DATES), SLOPE)[is_seen]
    surprise = (values - system.measurement.intercept).ravel()[is_seen] - design @ mean
    total = design @ covariance @ design.T + np.diag(np.tile(system.error_variance, N_DATES)[is_seen])
    gain = np.linalg.solve(total, design @ covariance).T
    return (
        stats.multivariate_normal(cov=total).logpdf(surprise),
        mean + gain @ surprise,
        covariance - gain @ design @ covariance,
    )


def test_the_stationary_state_solves_its_equations():
    state = build().initial
    np.testing.assert_allclose(state.covariance, linalg.solve_discrete_lyapunov(TRANSITION, SHOCKS))
    np.testing.assert_allclose(state.mean, np.linalg.solve(np.eye(3) - TRANSITION, [0.2, -0.1, 0]))


@pytest.mark.parametrize("is_stationary", [True, False])
@pytest.mark.parametrize("pattern", ["complete", "gaps"])
def test_filter_and_smoother(pattern, is_stationary):
    system, values = build(is_stationary), observations(pattern)
    filtered, smoothed = (
        jax.jit(affine.kalman_filter)(system, values),
        jax.jit(affine.kalman_smoother)(system, values),
    )
    density, mean, covariance = dense(system, values)
    assert filtered.log_densities.sum() == pytest.approx(density, abs=1e-8)
    np.testing.assert_allclose(smoothed.mean.ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(
        smoothed.covariance, np.einsum("titj->tij", covariance.reshape(N_DATES, 3, N_DATES, 3)), atol=1e-8
    )

    other = KalmanSmoother(
        5, 3, design=SLOPE, transition=TRANSITION, selection=np.eye(3), state_cov=SHOCKS, tolerance=0
    )
    other["obs_intercept"], other["state_intercept"] = system.measurement.intercept, system.dynamics.intercept
    other["obs_cov"] = np.diag(system.error_variance)
    other.bind(values)
    other.initialize_known(*map(np.array, system.initial))
    theirs = other.smooth()
    np.testing.assert_allclose(filtered.log_densities.sum(axis=1), theirs.llf_obs, atol=1e-8)
    np.testing.assert_allclose(filtered.updated.mean, theirs.filtered_state.T, atol=1e-8)
    np.testing.assert_allclose(filtered.predicted.covariance, theirs.predicted_state_cov.T[:-1], atol=1e-8)
    np.testing.assert_allclose(smoothed.mean, theirs.smoothed_state.T, atol=1e-8)


@pytest.mark.parametrize(("pattern", "n_steady"), [("complete", 1), ("gaps", 3)])
def test_the_steady_likelihood_is_the_plain_one(pattern, n_steady):
    values = observations(pattern)
    plan, fast = steady.schedule(values, 3, 1), jax.jit(steady.log_likelihood)
    assert sum(run.series is not None for run in plan.runs) == n_steady
    for system in (
        build(),
        build(False),
        build(scale=1e-3),
        build(scale=1e4),
        build(scale=np.r_[1e-7, 1, 1, 1, 1]),
    ):
        running = jax.jit(affine.kalman_filter)(system, values).log_densities.sum(axis=1).cumsum()
        for n_dates in (1, 5, 14, 20, N_DATES):
            assert fast(system, values, plan, n_dates) == pytest.approx(float(running[n_dates - 1]), rel=1e-9)


@pytest.mark.parametrize("scale", [1.0, np.r_[1e-9, 1, 1e-6, 1, 1]])
def test_scattered_gaps_in_a_batch_give_the_density_of_all_values_at_once(scale):
    values = observations("complete")
    values[np.random.default_rng(1).random(values.shape) < 0.4] = values[7] = np.nan
    plan, systems = steady.schedule(values, 3, 1).as_one_run(), [build(scale=scale), build(False, 2 * scale)]
    both = jax.tree.map(lambda *each: np.stack(each), *systems)
    found = jax.jit(jax.vmap(lambda system: steady.log_likelihood(system, values, plan)))(both)
    np.testing.assert_allclose(found, [dense(system, values)[0] for system in systems], rtol=1e-7)


@pytest.mark.parametrize("n_series", [40, 600])
def test_very_many_series_with_gaps_compile_in_one_piece(n_series):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((N_DATES, n_series)) < 0.1, np.nan, rng.standard_normal((N_DATES, n_series)))
    loadings = affine.Loadings(np.zeros(n_series), rng.standard_normal((n_series, 3)))
    system = build()._replace(measurement=loadings, error_variance=np.ones(n_series))
    found = jax.jit(steady.log_likelihood)(system, values, steady.schedule(values, 3))
    assert found == pytest.approx(float(affine.kalman_filter(system, values).log_densities.sum()), rel=1e-10)


@pytest.mark.parametrize("variance", [0.0, 1.0])
def test_lags_of_an_exact_series_are_smoothed_to_themselves(variance):
    values, zeros = np.array([0.0, 1.0, -0.5, 0.25, 2.0]), np.zeros(2)
    system = affine.StateSpace(
        affine.VAR(zeros, np.array([[0.5, 0.3], [1, 0]])),
        np.diag([1.0, 0]),
        affine.Loadings(zeros[:1], np.eye(2)[:1]),
        zeros[:1],
        affine.Gaussian(zeros, np.diag([variance, 0])),
    )
    states = np.column_stack([values, np.r_[0, values[:-1]]])
    densities = affine.kalman_filter(system, values[:, None]).log_densities
    np.testing.assert_allclose(densities[1:, 0], stats.norm.logpdf(values[1:], states[:-1] @ [0.5, 0.3]))
    np.testing.assert_allclose(affine.kalman_smoother(system, values[:, None]).mean, states, atol=1e-12)
    np.testing.assert_allclose(
        affine.sample_states(jax.random.key(0), system, values[:, None]), states, atol=1e-7
    )


def test_bad_systems():
    with pytest.raises(InputError, match="root of 1 have no stationary"):
        affine.stationary_state(affine.VAR(np.zeros(1), np.eye(1)), np.eye(1))
    with pytest.raises(InputError, match=r"shape \(dates, 5\)"):
        affine.kalman_filter(build(False), np.zeros(5))


def test_draws_have_the_joint_moments():
    system, values, count = build(False), observations("gaps"), 20_000
    sample = jax.jit(jax.vmap(affine.sample_states, in_axes=(0, None, None)))
    paths = np.asarray(sample(jax.random.split(jax.random.key(0), count), system, values)).reshape(count, -1)
    _, mean, covariance = dense(system, values)
    variance = np.abs(np.diag(covariance))
    assert (np.abs(paths.mean(axis=0) - mean) < MOST_ERRORS * np.sqrt(variance / count) + 1e-7).all()
    errors = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    near = np.abs(np.subtract.outer(*[np.arange(len(mean))] * 2)) <= 5
    assert (np.abs(np.cov(paths.T) - covariance) < MOST_ERRORS * errors + 1e-7)[near].all()


@pytest.mark.parametrize("is_steady", [False, True])
def test_gradients_match_finite_differences(is_steady):
    values = observations("complete" if is_steady else "gaps")

    def density(shift):
        system = build()
        dynamics, shocks = (
            affine.VAR(system.dynamics.intercept, TRANSITION + shift[0]),
            SHOCKS * (1 + shift[1]),
        )
        loadings = affine.Loadings(
            system.measurement.intercept, SLOPE + shift[2] * (SLOPE < 0.9) * (SLOPE > 0)
        )
        system = affine.StateSpace(
            dynamics,
            shocks,
            loadings,
            system.error_variance * (1 + shift[3]),
            affine.stationary_state(dynamics, shocks),
        )
        if is_steady:
            return steady.log_likelihood(system, values, steady.schedule(values, 3, 1))
        return affine.kalman_filter(system, values).log_densities.sum()

    both = jax.jit(jax.value_and_grad(density))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(both(np.zeros(4))[1], differences, rtol=1e-6)


def test_covariances_stay_positive_definite_for_50_000_dates():
    values = np.random.default_rng(0).standard_normal((50_000, 5))
    values[:, 4] = values[::7, :3] = np.nan
    walk = build(False, scale=1e-10)._replace(dynamics=affine.VAR(jnp.zeros(3), jnp.eye(3)))
    filtered = jax.jit(affine.kalman_filter)(walk, values)
    for covariance in (filtered.updated.covariance, filtered.predicted.covariance):
        np.linalg.cholesky(covariance)
    assert np.diag(filtered.updated.covariance[-2])[:2].max() < 1e-9
