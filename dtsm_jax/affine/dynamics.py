"""The Gaussian vector autoregression X' = μ + Φ X + Σ ε that drives the factors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import polynomial

from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import matmul, matvec


class VAR(NamedTuple):
    """The conditional mean μ + Φ X of the factors under one measure."""

    intercept: Float[Array, " factor"]
    transition: Float[Array, "factor factor"]


def simulate_path(
    dynamics: VAR, state: Float[Array, " factor"], shocks: Float[Array, "horizon factor"]
) -> Float[Array, "horizon factor"]:
    """Return X_{t+1}, ..., X_{t+horizon} given X_t = state and the shocks Σ ε of each period."""
    require_float64(dynamics, state, shocks)

    def step(current: Array, shock: Array) -> tuple[Array, Array]:
        following = dynamics.intercept + matvec(dynamics.transition, current) + shock
        return following, following

    return jax.lax.scan(step, state, shocks)[1]


def expected_path(
    dynamics: VAR, state: Float[Array, " factor"], horizon: int
) -> Float[Array, "horizon factor"]:
    """Return E[X_{t+1}], ..., E[X_{t+horizon}] given X_t = state."""
    return simulate_path(dynamics, state, jnp.zeros((horizon, len(state))))


def is_stationary(transition: Float[Array, "factor factor"]) -> Bool[Array, ""]:
    """Return whether every eigenvalue of Φ is inside the unit circle, without computing any.

    The map s = (z − 1) / (z + 1) takes the circle's inside to the left half-plane, where Routh's test
    applies. Starting from Φ − I keeps the digits that tell roots near one apart.
    """
    require_float64(transition)
    size = len(transition)
    shifted = _characteristic_polynomial(transition - jnp.eye(size))[0]
    coefficients = matvec(jnp.asarray(_to_half_plane(size)), shifted)

    upper, lower = list(coefficients[0::2]), list(coefficients[1::2])
    stationary = upper[0] > 0
    while lower:
        stationary &= lower[0] > 0
        ratio = upper[0] / lower[0]
        upper, lower = lower, [a - ratio * b for a, b in zip(upper[1:], [*lower[1:], 0.0], strict=False)]
    return stationary


def unit_root_gap(transition: Float[Array, "factor factor"]) -> tuple[Float[Array, ""], Array]:
    """Return det(I − Φ), which is positive if Φ is stationary, and its derivative in each entry of Φ."""
    coefficients, adjugate = _characteristic_polynomial(transition - jnp.eye(len(transition)))
    return coefficients[-1], -adjugate.T


def _characteristic_polynomial(matrix: Array) -> tuple[Array, Array]:
    """Return det(d I − matrix) by falling powers of d, and the adjugate at d = 0 (Faddeev, LeVerrier)."""
    identity = jnp.eye(len(matrix))
    coefficients, product, adjugate = [jnp.ones(())], matrix, identity
    for k in range(1, len(matrix) + 1):
        coefficients.append(-sum((product[i, i] for i in range(1, len(matrix))), product[0, 0]) / k)
        adjugate = product + coefficients[-1] * identity if k < len(matrix) else adjugate
        product = matmul(matrix, product) + coefficients[-1] * matrix
    return jnp.stack(coefficients), adjugate


def _to_half_plane(degree: int) -> np.ndarray:
    """Return the matrix that turns p(d) into (1 − s)^degree p(2s / (1 − s)), highest powers first."""
    columns = [
        polynomial.polymul(polynomial.polypow([0, 2], degree - k), polynomial.polypow([1, -1], k))[::-1]
        for k in range(degree + 1)
    ]
    return np.stack(columns, axis=1)
