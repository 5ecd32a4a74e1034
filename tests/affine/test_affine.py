"""The affine mathematics against closed forms, dense Gaussian algebra and high-precision arithmetic."""

import decimal
import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import linalg

from dtsm_jax import InputError
from dtsm_jax.affine import (
    VAR,
    ShortRate,
    bond_loadings,
    expected_path,
    is_stationary,
    jsz_pricing,
    simulate_path,
    yield_loadings,
)
from dtsm_jax.affine.jsz import jsz_geometry, jsz_intercepts
from dtsm_jax.support import small

pytestmark = pytest.mark.usefixtures("float64")

SHORT_RATE = ShortRate(np.array(0.4), np.array([1.0, 0.6, -0.3]))
DYNAMICS = VAR(
    np.array([0.05, -0.02, 0.1]), np.array([[0.97, 0.04, 0], [-0.03, 0.9, 0.1], [0.02, -0.2, 0.8]])
)
SIGMA = np.array([[0.6, 0, 0], [-0.2, 0.4, 0], [0.1, 0.3, 0.5]])
STATE = np.array([3.0, -1.0, 0.5])


def assert_close(actual, expected, tolerance=1e-11):
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(left, right, rtol=tolerance, atol=tolerance, equal_nan=False)


def test_one_factor_yields_match_vasicek():
    mu, phi, sd, n = 0.06, 0.98, 0.5, np.array([1, 2, 12, 120, 360])
    slope = (1 - phi**n) / (1 - phi)
    sum_of_squares = (n - 2 * slope + (1 - phi ** (2 * n)) / (1 - phi**2)) / (1 - phi) ** 2
    intercept = mu * (n - slope) / (1 - phi) - sd**2 * sum_of_squares / 2400
    dynamics = VAR(np.array([mu]), np.array([[phi]]))
    loadings = yield_loadings(ShortRate(0.0, np.ones(1)), dynamics, np.array([[sd]]), n)
    assert_close(loadings, (intercept / n, (slope / n)[:, None]))


def dense_path(horizon):
    """Return the mean and covariance of X_1, ..., X_horizon, stacked, from one linear system."""
    response = np.linalg.inv(np.eye(3 * horizon) - np.kron(np.eye(horizon, k=-1), DYNAMICS.transition))
    forcing = np.tile(DYNAMICS.intercept, horizon)
    forcing[:3] += DYNAMICS.transition @ STATE
    return response @ forcing, response @ np.kron(np.eye(horizon), SIGMA @ SIGMA.T) @ response.T


@pytest.mark.parametrize("periods_per_year", [12, 4])
def test_bond_price_is_the_gaussian_expectation_of_the_discount_factor(periods_per_year):
    n, unit = 40, 100 * periods_per_year
    mean, covariance = dense_path(n - 1)
    slopes = np.tile(SHORT_RATE.slope, n - 1)
    expected_sum = n * SHORT_RATE.intercept + SHORT_RATE.slope @ STATE + slopes @ mean
    log_price = -expected_sum / unit + slopes @ covariance @ slopes / unit**2 / 2
    bonds = bond_loadings(SHORT_RATE, DYNAMICS, SIGMA, n, periods_per_year)
    assert_close(np.asarray(bonds.at(STATE))[[0, n]], np.array([0.0, -unit * log_price]))


def test_expected_path_is_the_mean_of_the_joint_gaussian():
    assert_close(expected_path(DYNAMICS, STATE, 24), dense_path(24)[0].reshape(24, 3))


def test_simulated_path_has_the_given_shocks_as_residuals():
    shocks = np.random.default_rng(0).normal(size=(24, 3))
    path = np.vstack([STATE, simulate_path(DYNAMICS, STATE, shocks)])
    assert_close(path[1:] - DYNAMICS.intercept - path[:-1] @ DYNAMICS.transition.T, shocks)


PERIODS = np.array([1, 2, 4, 8, 12, 20, 40, 60, 120])
K_INF = 0.03
ROOTS = {
    "distinct": [0.997, 0.95, 0.87, 0.7, 0.4],
    "unit": [1.0, 0.95, 0.87, 0.7, 0.4],
    "double": [0.96, 0.96, 0.87, 0.7, 0.4],
    "nearly double": [0.96, 0.96 - 1e-8, 0.87, 0.7, 0.4],
    "double unit": [1.0, 1.0, 0.87, 0.7, 0.4],
    "triple": [0.93, 0.93, 0.93, 0.7, 0.4],
    "nearly triple": [0.93 + 1e-6, 0.93, 0.93 - 1e-6, 0.7, 0.4],
    "unit and triple": [1.0, 0.9, 0.9, 0.9, 0.4],
}


def weights_and_sigma(size):
    """Return orthonormal weights like level, slope, curvature and so on, and a full Cholesky factor."""
    weights = np.linalg.qr(np.vander(np.log(PERIODS), size, increasing=True))[0].T
    return weights, (np.eye(size) + 0.3 * np.tri(size, k=-1)) * 0.8 * 0.4 ** np.arange(size)[:, None]


def scan_form(k_inf, phi_q, sigma, weights, periods_per_year):
    short_rate, dynamics = jsz_pricing(k_inf, phi_q, sigma, weights, PERIODS, periods_per_year)
    return short_rate, dynamics, yield_loadings(short_rate, dynamics, sigma, PERIODS, periods_per_year)


def fast_form(k_inf, phi_q, sigma, weights, periods_per_year):
    geometry = jsz_geometry(phi_q, weights, PERIODS)
    parts = jsz_intercepts(geometry, sigma, weights, PERIODS, periods_per_year)
    total = jax.tree.map(lambda base, change: base + k_inf * change, *parts)
    return (
        (total.short_rate, geometry.inverse[0]),
        (total.dynamics, geometry.transition),
        (total.yields, geometry.slope.T),
    )


def decimal_inverse(matrix):
    size = len(matrix)
    system = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    for j in range(size):
        row = system[j] / system[j, j]
        system = system - np.outer(system[:, j], row)
        system[j] = row
    return system[:, size:]


def diagonal_form(k_inf, phi_q, sigma, weights, periods_per_year):
    """Return the usual diagonal form to 150 digits, with equal roots moved 1e-20 apart."""
    exact = np.vectorize(decimal.Decimal, otypes=[object])
    with decimal.localcontext(prec=150):
        k_inf, sigma, weights, n = (
            decimal.Decimal(k_inf),
            exact(sigma),
            exact(weights),
            PERIODS.astype(object),
        )
        roots = exact(phi_q) - exact(1e-20 * np.arange(1, len(phi_q) + 1))
        bonds = np.array([(1 - roots**j) / (1 - roots) for j in range(n[-1] + 1)])
        slope = bonds[PERIODS] / n[:, None]
        rotation = weights @ slope
        inverse = decimal_inverse(rotation)
        steps = k_inf * bonds[:, 0] - ((bonds @ inverse @ sigma) ** 2).sum(axis=1) / (200 * periods_per_year)
        intercept = np.cumsum(steps)[PERIODS - 1] / n
        shift, transition = weights @ intercept, rotation * roots @ inverse
        parts = (
            (-inverse.sum(axis=0) @ shift, inverse.sum(axis=0)),
            (k_inf * rotation[:, 0] + shift - transition @ shift, transition),
            (intercept - slope @ inverse @ shift, slope @ inverse),
        )
    return jax.tree.map(lambda part: np.asarray(part, dtype=float), parts)


@functools.cache
def batched(form):
    return jax.jit(jax.vmap(form, in_axes=(None, 0, None, None, None)))


@pytest.mark.parametrize("periods_per_year", [12, 4])
@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
class TestJSZ:
    @pytest.fixture
    def arguments(self, size, periods_per_year):
        weights, sigma = weights_and_sigma(size)
        return K_INF, np.array(list(ROOTS.values()))[:, :size], sigma, weights, periods_per_year

    def test_scan_matches_the_diagonal_form_and_its_limit_as_roots_meet(self, arguments):
        k_inf, roots, *rest = arguments
        exact = [diagonal_form(k_inf, phi_q, *rest) for phi_q in roots]
        assert_close(batched(scan_form)(*arguments), jax.tree.map(lambda *rows: np.stack(rows), *exact), 1e-8)

    def test_fast_form_equals_the_scan(self, arguments):
        assert_close(batched(fast_form)(*arguments), batched(scan_form)(*arguments), 1e-8)

    @pytest.mark.parametrize("form", [scan_form, fast_form])
    def test_factors_are_priced_exactly(self, arguments, size, form):
        weights, (intercept, slope) = arguments[3], map(np.asarray, batched(form)(*arguments)[2])
        assert_close(weights @ slope - np.eye(size), 0.0, 1e-8)
        assert_close(intercept @ weights.T, 0.0, 1e-8)


def test_gradients_of_yields_match_finite_differences_even_at_repeated_roots():
    weights, sigma = weights_and_sigma(3)

    def mean_yield(point):
        return scan_form(point[0], point[1:4], point[4:].reshape(3, 3), weights, 12)[2].at(STATE)[::2].mean()

    value_and_gradient, step = jax.jit(jax.value_and_grad(mean_yield)), 1e-6
    for roots in ROOTS.values():
        point = np.r_[K_INF, roots[:3], sigma.ravel()]
        differences = [
            float(value_and_gradient(point + move)[0]) - float(value_and_gradient(point - move)[0])
            for move in step * np.eye(len(point))
        ]
        assert_close(value_and_gradient(point)[1], np.array(differences) / (2 * step), 1e-6)


def matrix_with_radius(rng, size, radius):
    """Return a full matrix whose largest root, real of either sign or complex, has that modulus."""
    blocks, left = [], size
    while left:
        modulus = radius * rng.choice([rng.uniform(0, 0.9), rng.uniform(0.9, 0.999)]) if blocks else radius
        if left > 1 and rng.random() < 0.5:
            angle = rng.choice([rng.uniform(0.001, 0.1), rng.uniform(0.1, 3.0)])
            blocks.append(modulus * linalg.expm(angle * np.array([[0, -1], [1, 0]])))
        else:
            blocks.append([[modulus * rng.choice([1, 1, -1])]])
        left -= len(blocks[-1])
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0] @ (np.eye(size) + np.tri(size, k=-1))
    return basis @ linalg.block_diag(*blocks) @ np.linalg.inv(basis)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_stationarity_agrees_with_the_eigenvalues(size):
    rng = np.random.default_rng(0)
    radii = 1 + np.outer([-1, 1], [0.5, 1e-2, 1e-4, 1e-6, 3e-7]).ravel()
    near = [matrix_with_radius(rng, size, radius) for radius, _ in itertools.product(radii, range(50))]
    on_the_circle = [np.eye(size), -np.eye(size), np.diag([1, 0.5, 0.25, 0, -0.5][:size])]
    matrices = np.concatenate([near, rng.normal(size=(500, size, size)) / np.sqrt(size), on_the_circle])
    expected = np.abs(np.linalg.eigvals(matrices)).max(axis=1) < 1
    np.testing.assert_array_equal(jax.jit(jax.vmap(is_stationary))(matrices), expected)


def test_a_matrix_with_nan_is_not_stationary():
    assert not jax.jit(is_stationary)(np.array([[0.5, np.nan], [0.0, 0.5]]))


def test_small_products_match_numpy():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 4)), rng.normal(size=(4, 3))
    assert_close(jax.jit(small.matmul)(left, right), left @ right)
    assert_close(jax.jit(small.matvec)(left, right[:, 0]), left @ right[:, 0])


@pytest.mark.parametrize("size", [1, 3, 5])
def test_small_inverses_match_numpy_even_where_pivoting_is_needed(size):
    rng, exchange = np.random.default_rng(0), np.roll(np.eye(size), 1, axis=0)
    matrices = np.concatenate([rng.normal(size=(20, size, size)), [exchange, exchange + 1e-14]])
    lower = np.linalg.cholesky(matrices @ matrices.mT + np.eye(size))
    assert_close(jax.jit(jax.vmap(small.inverse))(matrices), np.linalg.inv(matrices))
    assert_close(jax.jit(jax.vmap(small.lower_inverse))(lower), np.linalg.inv(lower))


@pytest.mark.parametrize(
    "call",
    [
        lambda matrix: bond_loadings(SHORT_RATE, DYNAMICS, matrix, 12),
        lambda matrix: jsz_pricing(K_INF, STATE, matrix, weights_and_sigma(3)[0], PERIODS),
        lambda matrix: expected_path(VAR(STATE, matrix), STATE, 12),
        is_stationary,
    ],
    ids=["bond_loadings", "jsz_pricing", "expected_path", "is_stationary"],
)
def test_affine_functions_refuse_float32(call):
    with pytest.raises(InputError, match="jax_enable_x64"):
        call(SIGMA.astype("float32"))


@pytest.mark.parametrize("periods", [[0, 12], [-1, 12], [1.5, 12], []])
def test_yields_need_whole_positive_maturities(periods):
    with pytest.raises(InputError, match="whole numbers"):
        yield_loadings(SHORT_RATE, DYNAMICS, SIGMA, periods)
