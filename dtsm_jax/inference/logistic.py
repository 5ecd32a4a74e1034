"""Many weighted logistic regressions on one table of regressors, fitted together."""

import numpy as np
from jaxtyping import Bool, Float

_SMALL_SLOPE = 0.2
_SLOPE_PRECISION = 0.5
_INTERCEPT_PRECISION = 0.02
_NEWTON_STEPS = 6
_SETTLED = 0.03
"""The search ends when a step gains less than half of this in log-likelihood, for each unit of weight."""
_DRAWS_FOR_CURVATURE = 1500


def logistic_regressions(
    outcomes: Float[np.ndarray, "outcome draw"],
    regressors: Float[np.ndarray, "regressor draw"],
    weights: Float[np.ndarray, " draw"],
    offsets: np.ndarray | np.float32,
    start: Float[np.ndarray, "outcome regressor"],
    is_used: Bool[np.ndarray, "outcome regressor"],
) -> np.ndarray:
    """Take damped Newton steps from `start`. The first regressor is a constant, and the draws are in float32.

    A slope's prior is the tighter the smaller the slope is, which holds nil effects near zero.
    """
    (count, size), coefficients, squares = start.shape, start, regressors**2
    some = np.s_[..., :: 1 + len(weights) // _DRAWS_FOR_CURVATURE]
    few, is_pair = np.ascontiguousarray(regressors[some]), is_used[:, None] & is_used[..., None]

    def chances_at(values: np.ndarray) -> np.ndarray:
        return (1 + np.tanh((offsets + values.astype(np.float32) @ regressors) / 2)) / 2

    def slope_at(values: np.ndarray, chances: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        return is_used * ((weights * (outcomes - chances)) @ regressors.T - penalty * values)

    for turn in range(_NEWTON_STEPS):
        slopes = _SLOPE_PRECISION + 1 / (coefficients[:, 1:] ** 2 + _SMALL_SLOPE**2)
        penalty, chances = np.c_[np.full(count, _INTERCEPT_PRECISION), slopes], chances_at(coefficients)
        spread, gradient = weights * chances * (1 - chances), slope_at(coefficients, chances, penalty)
        if turn % 2 == 0:
            rough = (few * spread[some][:, None]) @ few.T
            rough_sds = np.sqrt(np.diagonal(rough, axis1=1, axis2=2) + 1e-10)
            correlation = (
                0.99 * is_pair * rough / (rough_sds[:, None] * rough_sds[..., None]) * (1 - np.eye(size))
            )
        # A rare regressor may be missing from the few draws, so the curvature's diagonal comes from all.
        sds = np.sqrt(spread @ squares.T)
        curvature = correlation * sds[:, None] * sds[..., None] + (sds**2 + penalty)[:, None] * np.eye(size)
        step = np.linalg.solve(curvature, gradient[..., None])[..., 0]
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / 2)

        # A step that passes the peak is cut back to where the slope along it changes sign.
        far = coefficients + step
        before, after = (
            np.sum(step * each, axis=1) for each in (gradient, slope_at(far, chances_at(far), penalty))
        )
        coefficients = coefficients + step * (before / (before - np.minimum(after, 0) + 1e-30))[:, None]
        if before.sum() < _SETTLED * weights.sum():
            break
    return coefficients
