"""The three steps of Adrian, Crump and Moench (2013), with the New York Fed's choices.

Everything is in percent per year, so a return is twelve times the month's, and a variance is divided by 1200.
"""

from typing import NamedTuple

import numpy as np

from dtsm_jax.core.spec import Params

_FIRST_IN_FACTORS = 3


class Portfolios(NamedTuple):
    """Principal components of the demeaned yields from three months on, each with unit variance."""

    means: np.ndarray
    weights: np.ndarray

    def of(self, yields: np.ndarray) -> np.ndarray:
        """Return the factors, from yields at every monthly maturity."""
        return (yields[:, _FIRST_IN_FACTORS - 1 :] - self.means) @ self.weights.T


def principal_portfolios(yields: np.ndarray, n_factors: int) -> tuple[Portfolios, int]:
    """Return the factors' portfolios, and how many factors the yields have at most."""
    used = yields[:, _FIRST_IN_FACTORS - 1 :]
    centred = used - used.mean(axis=0)
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(centred.T @ centred / (len(used) - 1)))
    rank, leading = int(np.sum(variances > 1e-14 * variances[0])), axes[:, :n_factors].T
    scales = np.where(leading[:, -1] < 0, -1, 1) / np.sqrt(np.maximum(variances[:n_factors], 1e-300))
    return Portfolios(used.mean(axis=0), leading * scales[:, None]), rank


class Sample(NamedTuple):
    """What the regressions take."""

    factors: np.ndarray
    short_rate: np.ndarray
    returns: np.ndarray
    """One-month excess returns, by date of purchase."""


def sample_of(yields: np.ndarray, factors: np.ndarray) -> Sample:
    """Return the sample, with bonds of six months and of each whole year."""
    months = np.r_[6, 12 : yields.shape[1] + 1 : 12]
    returns = months * yields[:-1, months - 1] - (months - 1) * yields[1:, months - 2] - yields[:-1, :1]
    return Sample(factors, yields[:, 0], returns)


class _Steps(NamedTuple):
    params: Params
    shocks: np.ndarray
    return_slopes: np.ndarray
    return_errors: np.ndarray
    rate_errors: np.ndarray


def estimate(sample: Sample) -> Params:
    """Return the short rate, the dynamics under both measures, and the shocks."""
    return _steps(sample).params


def bootstrap(sample: Sample, count: int, rng: np.random.Generator) -> list[Params]:
    """Return the estimates on samples that are rebuilt from the residuals of dates drawn with replacement."""
    params, shocks, slopes, return_errors, rate_errors = _steps(sample)
    picks = rng.integers(len(shocks), size=(len(shocks), count))
    moves, paths = (shocks - shocks.mean(axis=0))[picks], [np.tile(sample.factors[0], (count, 1))]
    for move in moves:
        paths.append(params["mu"] + paths[-1] @ params["phi"].T + move)

    def again(path: np.ndarray, move: np.ndarray, rows: np.ndarray) -> Params:
        rate = params["delta0"] + path @ params["delta1"] + rate_errors[np.r_[0, rows + 1]]
        return estimate(Sample(path, rate, _with_constant(path[:-1], move) @ slopes + return_errors[rows]))

    return list(map(again, np.stack(paths, axis=1), moves.swapaxes(0, 1), picks.T))


def _steps(sample: Sample) -> _Steps:
    factors, size = sample.factors, sample.factors.shape[1]
    # The VAR's own intercept is dropped, so that the factors revert to their sample mean.
    phi = np.linalg.lstsq(_with_constant(factors[:-1]), factors[1:])[0][1:].T
    mu = (np.eye(size) - phi) @ factors.mean(axis=0)
    shocks = factors[1:] - mu - factors[:-1] @ phi.T
    covariance = np.atleast_2d(np.cov(shocks.T))

    regressors = _with_constant(factors[:-1], shocks)
    slopes = np.linalg.lstsq(regressors, sample.returns)[0]
    errors, betas = sample.returns - regressors @ slopes, slopes[-size:].T
    convexity = (np.sum(betas @ covariance * betas, axis=1) + errors.var()) / 2400
    prices = np.linalg.lstsq(betas, np.column_stack([slopes[0] + convexity, slopes[1:-size].T]))[0]

    rate = np.linalg.lstsq(_with_constant(factors), sample.short_rate)[0]
    params = {
        "delta0": rate[0],
        "delta1": rate[1:],
        "mu": mu,
        "phi": phi,
        "sigma": np.linalg.cholesky(covariance),
    }
    params |= {"lambda0": prices[:, 0], "lambda1": prices[:, 1:]}
    return _Steps(params, shocks, slopes, errors, sample.short_rate - _with_constant(factors) @ rate)


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns[0])), *columns])
