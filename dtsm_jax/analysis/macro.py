"""How much of some macro series the yields span."""

import numpy as np


def spanned(series: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the R² of each series on a constant and some factors."""
    centred, axes = series - series.mean(axis=0), np.linalg.qr(factors - factors.mean(axis=0))[0]
    return np.sum((axes.T @ centred) ** 2, axis=0) / np.sum(centred**2, axis=0)
