"""The Kalman likelihood, made fast where the series or their loadings change from date to date.

Each date's noisy series collapse to an information matrix and a score of the state's size, so the work on
covariances does not grow with the number of series. Covariances are inverted, so that of the shocks must be
positive definite. Each date loses about 1e-16 times the ratio of the largest variance to the least error's.

Matrices are lists of scalars, which a compiler keeps in registers.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import Loadings
from dtsm_jax.affine.kalman import LOG_TWO_PI, Gaussian, Observations, StateSpace, filter_to_end
from dtsm_jax.support.batching import take
from dtsm_jax.support.pieces import in_one_piece
from dtsm_jax.support.small import differentiated_as, dot

Vector = list[Array]
Lower = list[Vector]
"""The lower triangle of a matrix, by row."""


def filter_varying(
    system: StateSpace, observations: Observations, n_exact: int
) -> tuple[Float[Array, ""], Gaussian]:
    """Return what `filter_to_end` does. The last `n_exact` series are the last states themselves."""
    return differentiated_as(filter_to_end)(functools.partial(_quickly, n_exact))(system, observations)


def _quickly(
    n_exact: int, system: StateSpace, observations: Observations
) -> tuple[Float[Array, ""], Gaussian]:
    is_seen, n_noisy = 1.0 * ~jnp.isnan(observations), observations.shape[1] - n_exact
    phases = jnp.zeros(len(is_seen), int) if system.phases is None else system.phases
    intercept, slope = (
        jnp.asarray(each)[None] if system.phases is None else each for each in system.measurement
    )
    noisy = system._replace(
        measurement=Loadings(intercept[:, :n_noisy], slope[:, :n_noisy, : slope.shape[2] - n_exact].mT),
        error_variance=system.error_variance[:n_noisy],
        phases=None,
    )
    deviance, following = in_one_piece(_run)(noisy, (is_seen, jnp.nan_to_num(observations), phases))
    counts = is_seen.sum(axis=0)
    constant = counts.sum() * LOG_TWO_PI + jnp.sum(counts[:n_noisy] * jnp.log(noisy.error_variance))
    return -(deviance + constant) / 2, following


class _State(NamedTuple):
    deviance: Array
    """Minus twice the log-likelihood so far, without its constant."""
    mean: Vector
    covariance: Lower


def _run(system: StateSpace, dates: tuple) -> tuple[Array, Gaussian]:
    """Filter a system that lists its noisy series alone, with loadings by phase, state and series."""
    drift, transition = list(system.dynamics.intercept), [list(row) for row in system.dynamics.transition]
    shocks, precisions = _lower(system.shock_covariance), 1 / system.error_variance

    def step(state: _State, today: tuple) -> tuple[_State, None]:
        (is_seen, values, phase), n_noisy = today, len(precisions)
        intercept, slope = take(system.measurement, phase)
        state = _updated(state, list(slope), values[:n_noisy] - intercept, is_seen[:n_noisy] * precisions)
        for exact in range(n_noisy - len(values), 0):
            state = _revealed(state, exact, values[exact], is_seen[exact])
        half = [[dot(row, column) for column in _mirrored(state.covariance)] for row in transition]
        return _State(
            state.deviance,
            [level + dot(row, state.mean) for level, row in zip(drift, transition, strict=True)],
            [
                [each + dot(half[i], transition[j]) for j, each in enumerate(row)]
                for i, row in enumerate(shocks)
            ],
        ), None

    first = _State(jnp.zeros(()), list(system.initial.mean), _lower(system.initial.covariance))
    deviance, mean, covariance = jax.lax.scan(step, first, dates)[0]
    return deviance, Gaussian(jnp.stack(mean), jnp.array(_mirrored(covariance)))


def _updated(state: _State, slopes: list[Array], values: Array, weights: Array) -> _State:
    """Observe noisy series that load on the first states. A missing one has no weight."""
    surprises = values - dot(slopes, state.mean)
    pairs = [(i, j) for i in range(len(slopes)) for j in range(i + 1)]
    weighted = [weights * each for each in slopes]
    terms = [
        weights * surprises**2,
        *(each * surprises for each in weighted),
        *(weighted[i] * slopes[j] for i, j in pairs),
    ]
    squares, *sums = jax.lax.reduce(
        terms, [0.0] * len(terms), lambda a, b: list(map(operator.add, a, b)), [0]
    )

    unmixing, variances = _factored(state.covariance)
    information = _inverse(unmixing, variances)
    for (i, j), more in zip(pairs, sums[len(slopes) :], strict=True):
        information[i][j] += more
    unmixing, precisions = _factored(information)
    scores = [dot(row, sums[: len(slopes)]) for row in unmixing]
    moves = list(map(operator.truediv, scores, precisions))
    return _State(
        state.deviance
        + (squares - dot(scores, moves))
        + jnp.log(math.prod(map(operator.mul, variances, precisions))),
        [each + dot([row[i] for row in unmixing[i:]], moves[i:]) for i, each in enumerate(state.mean)],
        _inverse(unmixing, precisions),
    )


def _revealed(state: _State, index: int, value: Array, is_seen: Array) -> _State:
    """Observe one state exactly."""
    spread, surprise = _mirrored(state.covariance)[index], value - state.mean[index]
    gains = [is_seen / spread[index] * each for each in spread]
    return _State(
        state.deviance + is_seen * (surprise**2 / spread[index] + jnp.log(spread[index])),
        [each + gain * surprise for each, gain in zip(state.mean, gains, strict=True)],
        [
            [each - gains[i] * spread[j] for j, each in enumerate(row)]
            for i, row in enumerate(state.covariance)
        ],
    )


def _lower(matrix: Array) -> Lower:
    return [list(row[: i + 1]) for i, row in enumerate(matrix)]


def _mirrored(lower: Lower) -> list[Vector]:
    return [[lower[max(i, j)][min(i, j)] for j in range(len(lower))] for i in range(len(lower))]


def _factored(lower: Lower) -> tuple[Lower, Vector]:
    """Return the lower triangle of W, with ones on its diagonal, and the diagonal W A W'."""
    rest, pivots = [list(row) for row in lower], []
    unmixing = [[jnp.zeros(())] * i + [jnp.ones(())] for i in range(len(lower))]
    for k in range(len(lower)):
        pivots.append(rest[k][k])
        for i in range(k + 1, len(lower)):
            share = rest[i][k] / rest[k][k]
            rest[i][k + 1 : i + 1] = [rest[i][j] - share * rest[j][k] for j in range(k + 1, i + 1)]
            unmixing[i][: k + 1] = [unmixing[i][j] - share * unmixing[k][j] for j in range(k + 1)]
    return unmixing, pivots


def _inverse(unmixing: Lower, pivots: Vector) -> Lower:
    """Return the lower triangle of the inverse of the matrix that was factored."""
    scaled = [[each / pivot for each in row] for row, pivot in zip(unmixing, pivots, strict=True)]
    return [
        [dot([row[i] for row in scaled[i:]], [row[j] for row in unmixing[i:]]) for j in range(i + 1)]
        for i in range(len(pivots))
    ]
