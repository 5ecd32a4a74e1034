"""Paths of the factors that meet some conditions (Waggoner and Zha 1999).

Each draw simulates a free path, and then moves it along the path's covariances with the conditioned series
until they are met. In a Gaussian model that is exact conditioning, and the draw's weight is the conditions'
predictive density. Under a bound the covariances are those at the most likely path that meets the conditions,
Newton's method finds the move, and the weight allows for its Jacobian. That is exact importance sampling.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dtsm_jax.analysis import forecasts, moments
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import rates_of
from dtsm_jax.data.conditions import Condition
from dtsm_jax.inference import weights
from dtsm_jax.support.errors import InputError

_VALUES_AT_ONCE = 2**23
_RELINEARISATIONS = 4
_MOST_STEPS = 25
_MET = 1e-9
_LONGEST_MISS = 1.0
"""One of Newton's steps under a bound makes up at most so many percentage points."""


class Conditioned(NamedTuple):
    """Equally weighted paths, each with the draw that it belongs to."""

    today: Draws
    futures: list[forecasts.Future]
    facts: dict[str, float]


def conditioned(today: Draws, conditions: Sequence[Condition], steps: np.ndarray, seed: int) -> Conditioned:
    """Return the factors after each number of steps. A macro condition must be in its factor's own units."""
    if not conditions:
        facts = {"plausibility": 1.0, "log_density": 0.0, "effective_draws": float(len(today))}
        return Conditioned(today, list(forecasts.futures(today, steps, seed)), facts)
    n_steps = int(max(steps[-1], today.steps(max(each.horizon for each in conditions))))
    free = list(forecasts.futures(today, np.arange(1, n_steps + 1), seed))
    means, paths = (np.stack([getattr(each, name) for each in free], axis=1) for name in ("mean", "drawn"))
    rng = np.random.default_rng([seed, 2])
    noise = rng.standard_normal((len(today), len(conditions)))

    log_weights, unconditioned = np.empty(len(today)), np.empty_like(noise)
    for rows in np.array_split(np.arange(len(today)), 1 + paths.size * len(conditions) // _VALUES_AT_ONCE):
        series = _Series(today.subset(rows), conditions)
        unconditioned[rows] = series.at(paths[rows])[0] + series.sds * noise[rows]
        means[rows], paths[rows], log_weights[rows] = _met(series, means[rows], paths[rows], noise[rows])
    if not np.isfinite(log_weights).any():
        raise InputError(
            "No path meets all these conditions. They contradict one another, or imply a forward rate below "
            "the lower bound. Drop one, or give them a tolerance."
        )

    relative = weights.relative(log_weights)
    chosen = np.searchsorted(
        np.cumsum(relative) / relative.sum(), (np.arange(len(today)) + rng.random(len(today))) / len(today)
    )
    chosen = np.minimum(chosen, np.flatnonzero(relative)[-1])
    centres = means if today.bounds is None else paths
    facts = {
        "plausibility": _share_further(unconditioned, series.values),
        "log_density": weights.evidence(log_weights).value,
        "effective_draws": weights.effective_number(relative),
    }
    futures = [forecasts.Future(centres[chosen, step - 1], None, paths[chosen, step - 1]) for step in steps]
    return Conditioned(today.subset(chosen), futures, facts)


class _Series:
    """The conditioned series as functions of a path."""

    def __init__(self, today: Draws, conditions: Sequence[Condition]) -> None:
        self.conditions = conditions
        horizons, names, values, sds = zip(*conditions, strict=True)
        self.today, self.rows, self.values, self.sds = (
            today,
            today.steps(horizons) - 1,
            np.array(values),
            np.array(sds),
        )
        self._is_macro = np.array([isinstance(name, str) for name in names])
        self._picks = np.array(
            [[name == factor for factor in today.factor_names] for name in names], dtype=float
        )
        self._rates = rates_of(
            today, 0, [today.months_per_period if isinstance(name, str) else name for name in names]
        )

    def at(self, paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return their values by draw, and their slopes in the factors on their own dates."""
        states = paths[:, self.rows]
        intercepts, slopes = np.zeros(states.shape[:2]), 0 * states + self._picks
        for row in np.unique(self.rows[~self._is_macro]):
            (own,) = np.nonzero((self.rows == row) & ~self._is_macro)
            intercepts[:, own], slopes[:, own] = self._rates.some(own).tangent(
                "fitted", self.today.moved(paths[:, [row]])
            )
        return intercepts + np.sum(slopes * states, axis=2), slopes

    def covariances(self, slopes: np.ndarray, n_steps: int) -> np.ndarray:
        """Return the factors' covariance with the linearised series, by draw, step, factor and series."""
        transition, sigma = np.asarray(self.today.model.p.transition), np.asarray(self.today.model.sigma)
        found, effect = np.empty((len(slopes), n_steps, *slopes.mT.shape[1:])), 0 * slopes.mT
        for step in reversed(range(n_steps)):
            effect = transition.mT @ effect + slopes.mT * (self.rows == step)
            found[:, step] = sigma @ sigma.mT @ effect
        for step in range(1, n_steps):
            found[:, step] += transition @ found[:, step - 1]
        return found

    def response(self, slopes: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        """Return how a move along each of the covariances changes each series, with its error."""
        return np.einsum("dkf,dkfj->dkj", slopes, covariances[:, self.rows]) + np.diag(self.sds**2)


def _met(series: _Series, means: np.ndarray, paths: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the most likely and the drawn paths that meet the conditions, and their log weights."""
    is_linear, likely = series.today.bounds is None, means
    # Shadow yields have a slope even where the bound flattens the true ones, so they give the first guess.
    shadow = (
        series if is_linear else _Series(dataclasses.replace(series.today, bounds=None), series.conditions)
    )
    for count in range(1 if is_linear else 1 + _RELINEARISATIONS):
        values, slopes = (series if count else shadow).at(likely)
        covariances = series.covariances(slopes, means.shape[1])
        variance = series.response(slopes, covariances)
        miss = series.values - values - np.sum(slopes * (means - likely)[:, series.rows], axis=2)
        likely = means + moments.times(covariances, (centre := _solved(variance, miss))[:, None])

    own = _solved(variance, np.sum(slopes * (paths - means)[:, series.rows], axis=2) + series.sds * noise)
    move = centre - own
    for _ in range(_MOST_STEPS):
        values, slopes = series.at(moved := paths + moments.times(covariances, move[:, None]))
        miss, response = (
            series.values - values - series.sds * (noise + series.sds * move),
            series.response(slopes, covariances),
        )
        size = np.abs(miss).max(axis=1)
        if not (size > _MET).any():
            break
        step = _solved(response, miss)
        reach = np.abs(moments.times(variance, step)).max(axis=1, keepdims=True)
        move += step * _LONGEST_MISS / np.maximum(reach, _LONGEST_MISS)

    total = own + move
    log_weights = (
        np.linalg.slogdet(variance / (2 * np.pi))[1] - np.sum(total * moments.times(variance, total), axis=1)
    ) / 2
    log_weights -= np.linalg.slogdet(response)[1]
    is_met = (size <= 1e3 * _MET) & np.isfinite(log_weights)
    return likely, np.where(is_met[:, None, None], moved, means), np.where(is_met, log_weights, -np.inf)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve each draw's equations. One that is singular gets zeros, and then fails to meet the conditions."""
    is_sound = np.isfinite(np.linalg.slogdet(matrices)[1]) & np.isfinite(vectors).all(axis=1)
    sound = np.where(is_sound[:, None, None], matrices, np.eye(vectors.shape[1]))
    return np.linalg.solve(sound, np.where(is_sound[:, None], vectors, 0)[..., None])[..., 0]


def _share_further(simulated: np.ndarray, values: np.ndarray) -> float:
    """Return the share of simulated outcomes that lie further from their mean than some values do."""
    whitening = np.linalg.pinv(np.atleast_2d(np.cov(simulated.T)), rtol=1e-14, hermitian=True)
    gaps = np.r_[values[None], simulated] - simulated.mean(axis=0)
    distances = np.sum(gaps @ whitening * gaps, axis=1)
    return float(np.mean(distances[1:] >= distances[0]))
