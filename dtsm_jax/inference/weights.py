"""What importance weights say: their effective number, their tail, and the evidence."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

_NEGLIGIBLE = 1e-100
"""Relative weights below this count as zero in the tail's fit, which divides by their differences."""


class Evidence(NamedTuple):
    """The log marginal likelihood, with its Monte Carlo standard error."""

    value: float
    standard_error: float


def effective_number(weights: np.ndarray) -> float:
    """Return how many equally weighted draws these are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def relative(log_weights: np.ndarray, power: float = 1.0) -> np.ndarray:
    """Return the weights to a power, scaled so that the largest is one."""
    return np.exp(power * (log_weights - log_weights.max()))


def flattening_power(log_weights: np.ndarray, least_effective: float) -> float:
    """Return the highest power, up to one, at which the weights are worth that many draws."""
    low, high = 1e-9, 1.0
    if effective_number(relative(log_weights)) >= least_effective:
        return high
    while high > 1.05 * low:
        middle = np.sqrt(low * high)
        low, high = (
            (middle, high)
            if effective_number(relative(log_weights, middle)) >= least_effective
            else (low, middle)
        )
    return low


def evidence(log_weights: np.ndarray) -> Evidence:
    """Return the log of the mean weight of independent draws, with its delta-method standard error."""
    weights = relative(log_weights)
    standard_error = weights.std() / weights.mean() / np.sqrt(weights.size)
    return Evidence(float(log_weights.max() + np.log(weights.mean())), float(standard_error))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' tail (Vehtari and others 2024). Above 0.7, estimates are unreliable.

    The fit is Zhang and Stephens's (2009). A tail with too few distinct weights to fit gives minus infinity
    if they are of like size, and infinity if they are not.
    """
    weights = relative(log_weights.ravel())
    weights[weights < _NEGLIGIBLE] = 0
    length = int(np.ceil(min(weights.size / 5, 3 * np.sqrt(weights.size))))
    cutoff, *tail = np.sort(np.partition(weights, -length - 1)[-length - 1 :])
    excess = np.array(tail)[np.array(tail) > cutoff] - cutoff
    if len(excess) < 5:
        return -np.inf if cutoff > 0.5 else np.inf

    count, grid_size = len(excess), 30 + int(np.sqrt(len(excess)))
    quartile = excess[int(count / 4 + 0.5) - 1]
    rates = 1 / excess[-1] + (1 - np.sqrt(grid_size / (np.arange(grid_size) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((count * np.log1p(-rate * excess).mean() + 5) / (count + 10))
