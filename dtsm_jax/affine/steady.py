"""The Kalman likelihood, made fast where the same series are observed for a long run of dates.

1. The noisy series collapse to their least-squares estimate z of the state, with error covariance H. What is
   left of them needs only their second moments (Jungbacker and Koopman 2015).
2. The filter runs at its steady state from the run's first date, so no covariance is updated in the loop.
3. The initial covariance differs from the steady one. That acts as a random shift of the first prediction,
   whose effect on later ones decays geometrically, and it is integrated out in closed form.

So the result is the plain filter's, and no approximation that waits for convergence.
"""

import dataclasses
import functools
import itertools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.affine.kalman import LOG_TWO_PI, Gaussian, Observations, StateSpace, filter_to_end
from dtsm_jax.affine.varying import filter_varying
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import differentiated_as, dot, matmul, matvec, positive_inverse, sandwich

_MOST_STEADY_RUNS = 3
_SHORTEST_SHARE = 0.1
_REDUCTIONS = 14
"""Each doubles the steady state's horizon. These suffice for a filter that forgets at 0.999 a period."""


class Run(NamedTuple):
    """Consecutive dates. `series` are the noisy ones seen on all of them, or None if they vary."""

    start: int
    stop: int
    series: tuple[int, ...] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Schedule:
    """How to filter one pattern of missing values. Compiled code treats it as a constant."""

    runs: tuple[Run, ...]
    n_exact: int
    is_regular: bool = True
    """Whether the system is as `schedule` requires. If not, only the plain filter will do."""

    def as_one_run(self) -> "Schedule":
        """Return the schedule without the steady state, which is slow to compile and needs large batches."""
        return dataclasses.replace(self, runs=(Run(0, self.runs[-1].stop, None),))


def schedule(observations: np.ndarray, n_states: int, n_exact: int = 0) -> Schedule:
    """Find the runs that can use the steady state.

    The last `n_exact` series must be the last states themselves, without error. The other series must have
    errors, and must determine the other states without loading on those. No shock may be redundant.
    """
    is_seen = ~np.isnan(observations)
    edges = np.r_[0, np.flatnonzero((is_seen[1:] != is_seen[:-1]).any(axis=1)) + 1, len(is_seen)].tolist()
    n_noisy, candidates = is_seen.shape[1] - n_exact, []
    for start, stop in itertools.pairwise(edges):
        series = tuple(np.flatnonzero(is_seen[start, :n_noisy]).tolist())
        is_enough = len(series) >= n_states - n_exact and is_seen[start, n_noisy:].all()
        if is_enough and stop - start >= _SHORTEST_SHARE * len(is_seen):
            candidates.append(Run(start, stop, series))

    runs, reached = [], 0
    for run in sorted(sorted(candidates, key=lambda each: each.start - each.stop)[:_MOST_STEADY_RUNS]):
        runs += [Run(reached, run.start, None), run]
        reached = run.stop
    return Schedule(
        tuple(run for run in (*runs, Run(reached, len(is_seen), None)) if run.stop > run.start), n_exact
    )


def log_likelihood(
    system: StateSpace, observations: Observations, plan: Schedule, n_dates: Scalar | None = None
) -> Float[Array, ""]:
    """Return the log density of the first `n_dates` rows, by default of all. `n_dates` may be traced."""
    require_float64(system, observations)
    is_used = jnp.arange(len(observations)) < (len(observations) if n_dates is None else n_dates)
    general = functools.partial(filter_varying, n_exact=plan.n_exact) if plan.is_regular else filter_to_end
    if system.phases is not None:
        return general(system, jnp.where(is_used[:, None], observations, jnp.nan))[0]

    total = jnp.zeros(())
    for start, stop, series in plan.runs:
        values, used = observations[start:stop], is_used[start:stop]
        if series is None:
            part, following = general(system, jnp.where(used[:, None], values, jnp.nan))
        else:
            part, following = _steady_run(system, values, used, np.array(series), plan.n_exact)
        total, system = total + part, system._replace(initial=following)
    return total


def _steady_run(
    system: StateSpace, values: Numeric, is_used: Array, series: np.ndarray, n_exact: int
) -> tuple[Array, Gaussian]:
    """Return a run's log density, and the prediction for the date after it."""
    transition, count = system.dynamics.transition, is_used.sum()
    estimates, noise, left_over = _collapse(system, values, is_used, series, n_exact)
    innovation = _innovation_covariance(transition, system.shock_covariance, noise)
    precision, log_determinant = positive_inverse(innovation)
    decay = matmul(matmul(transition, noise), precision)
    predicted, squares, pull = _filter_in_scalars(
        system.dynamics, system.initial.mean, estimates, 1.0 * is_used, decay, precision
    )

    # The first prediction is off by a normal shift. The data alone estimate it with covariance `doubt`.
    information, remaining = _power_sum(decay, precision, jnp.maximum(count, 1), len(values))
    doubt, log_information = positive_inverse(information)
    estimate, excess = matvec(doubt, pull), system.initial.covariance - (innovation - noise)
    inverse, log_total = positive_inverse(doubt + excess)
    correction = jnp.sum(estimate * (pull - matvec(inverse, estimate))) - log_information - log_total

    density = left_over + (correction - squares - count * (len(noise) * LOG_TWO_PI + log_determinant)) / 2
    carried = matmul(remaining, excess)
    following = Gaussian(
        predicted + matvec(carried, matvec(inverse, estimate)),
        innovation - noise + sandwich(remaining, excess) - sandwich(carried, inverse),
    )
    return jnp.where(count > 0, density, 0.0), following


def _collapse(
    system: StateSpace, values: Numeric, is_used: Array, series: np.ndarray, n_exact: int
) -> tuple[list[Array], Array, Array]:
    """Return each state's estimates by date, their error covariance, and the log density of the residuals."""
    size = len(system.shock_covariance) - n_exact
    offset, slope = system.measurement.intercept[series], system.measurement.slope[series, :size]
    variance, noisy, count = system.error_variance[series], values[:, series], is_used.sum()
    weighted = slope.T / variance
    noise, log_information = positive_inverse(matmul(weighted, slope))
    estimator = matmul(noise, weighted)

    mean = is_used @ noisy / jnp.maximum(count, 1)
    centred = (noisy - mean) * is_used[:, None]
    rest = jnp.eye(len(series)) - matmul(slope, estimator)
    annihilator = matmul(rest.T / variance, rest)  # As a difference, it would cancel if one error were small.
    gap = mean - offset
    squares = jnp.sum(annihilator * (centred.T @ centred + count * gap[:, None] * gap))
    constant = (len(series) - size) * LOG_TWO_PI + jnp.log(variance).sum() + log_information

    estimates = [centred @ row + jnp.sum(row * gap) for row in estimator]
    estimates += list(values[:, values.shape[1] - n_exact :].T)
    return estimates, jnp.pad(noise, (0, n_exact)), -(squares + count * constant) / 2


def _innovation_covariance(transition: Array, shock_covariance: Array, noise: Array) -> Array:
    """Return the steady covariance S of the surprise in z, by cyclic reduction (Meini 2002).

    z' − Φ z is a moving average of order one, so S + A'S⁻¹A is its variance, with A = H Φ'. H may be
    singular.
    """

    def reduce(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        solution, centre, link = state
        inverse = positive_inverse(centre)[0]
        right, left = matmul(inverse, link), matmul(matmul(link, inverse), link.T)
        down = matmul(link.T, right)
        return solution - down, centre - down - left, matmul(link, right)

    variance = shock_covariance + noise + sandwich(transition, noise)
    return jax.lax.fori_loop(0, _REDUCTIONS, reduce, (variance, variance, matmul(noise, transition.T)))[0]


def _filter_in_vectors(
    dynamics: VAR, first: Array, estimates: list[Array], is_used: Array, decay: Array, precision: Array
) -> tuple[Array, Array, Array]:
    """Return the last prediction, the surprises' sum of squares, and its slope in the first prediction."""
    seen = jnp.stack(estimates, axis=1)
    inflows = dynamics.intercept + seen @ (dynamics.transition - decay).T
    last, predicted = jax.lax.scan(lambda today, inflow: (inflow + decay @ today, today), first, inflows)
    surprises = is_used[:, None] * (seen - predicted)
    scores = surprises @ precision
    pull, _ = jax.lax.scan(lambda later, now: (now + later @ decay, None), 0 * first, scores, reverse=True)
    return last, jnp.sum(scores * surprises), pull


@differentiated_as(_filter_in_vectors)
def _filter_in_scalars(
    dynamics: VAR, first: Array, estimates: list[Array], is_used: Array, decay: Array, precision: Array
) -> tuple[Array, Array, Array]:
    """Return the same from loops that carry scalars. Under vmap, each update is one pass over the draws."""
    intercept = list(dynamics.intercept)
    transition, forward, backward, weights = (
        [list(row) for row in matrix] for matrix in (dynamics.transition, decay, decay.T, precision)
    )

    def predict(predicted: list[Array], today: tuple) -> tuple[list[Array], list[Array]]:
        seen, used = today
        surprise = list(map(operator.sub, seen, predicted))
        following = [
            c + dot(a, seen) - dot(b, surprise)
            for c, a, b in zip(intercept, transition, forward, strict=True)
        ]
        return following, [used * each for each in surprise]

    def gather(sums: tuple, surprise: list[Array]) -> tuple[tuple, None]:
        squares, pull = sums
        scores = [dot(row, surprise) for row in weights]
        return (
            squares + dot(scores, surprise),
            [score + dot(row, pull) for score, row in zip(scores, backward, strict=True)],
        ), None

    predicted, surprises = jax.lax.scan(predict, list(first), (estimates, is_used))
    zero = jnp.zeros(())
    squares, pull = jax.lax.scan(gather, (zero, [zero] * len(decay)), surprises, reverse=True)[0]
    return jnp.stack(predicted), squares, jnp.stack(pull)


def _power_sum(decay: Array, precision: Array, count: Array, most: int) -> tuple[Array, Array]:
    """Return the sum of (Θᵗ)' S⁻¹ Θᵗ over t < count, and Θ to the power count, digit by binary digit."""

    def step(state: tuple[Array, Array], digit: Array) -> tuple[tuple[Array, Array], None]:
        total, power = state
        total, power = total + matmul(matmul(power.T, total), power), matmul(power, power)
        longer = precision + matmul(matmul(decay.T, total), decay), matmul(power, decay)
        return (jnp.where(digit, longer[0], total), jnp.where(digit, longer[1], power)), None

    digits = count >> np.arange(most.bit_length())[::-1] & 1 == 1
    return jax.lax.scan(step, (0 * precision, jnp.eye(len(decay))), digits)[0]
