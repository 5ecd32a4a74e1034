"""A Gaussian regression with zero restrictions: the algebra and the records that the kernels share."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from dtsm_jax.support.errors import InputError
from dtsm_jax.support.pieces import is_in_one_piece
from dtsm_jax.support.precision import require_float64
from dtsm_jax.support.small import at

Constraint = Callable[[Array], Array]
"""Says whether the prior admits a vector of coefficients."""

LogModelPrior = Callable[[Array], Array]
"""Gives the log prior probability of a vector of indicators, up to a constant."""

_MOST_BITS = 62


class Regression(NamedTuple):
    """The likelihood of coefficients β: const + score'β − ½ β' precision β.

    For y = Xβ + noise of variance σ², the precision is X'X / σ² and the score is X'y / σ².
    """

    precision: Float[Array, "element element"]
    score: Float[Array, " element"]

    def log_likelihood(self, coefficients: Float[Array, " element"]) -> Float[Array, ""]:
        """Return the log-likelihood, less its value at β = 0."""
        return jnp.sum(coefficients * (self.score - jnp.sum(self.precision * coefficients, axis=1) / 2))


class SelectionState(NamedTuple):
    """Coefficients, and the indicators that say which of them are in the model."""

    coefficients: Float[Array, " element"]
    included: Bool[Array, " element"]


class SelectionInfo(NamedTuple):
    """What one step did."""

    is_accepted: Bool[Array, ""]
    """Whether the step's proposal for the coefficients was taken."""
    n_flipped: Array
    """The number of indicators that changed."""


class Conditional(NamedTuple):
    """The normal posterior of the included coefficients, under independent priors with mean zero."""

    root: Float[Array, "element element"]
    """The upper Cholesky factor of the posterior precision. An excluded element has a one."""
    whitened_mean: Float[Array, "element ..."]
    included: Bool[Array, " element"]
    log_shrinkage: Float[Array, ""]
    """The log ratio of the posterior's volume to the prior's."""

    @property
    def log_marginal(self) -> Float[Array, ""]:
        """The log marginal likelihood, less the log-likelihood at β = 0."""
        return self.log_shrinkage + jnp.sum(self.whitened_mean**2) / 2

    @property
    def mean(self) -> Float[Array, " element"]:
        """The posterior mean."""
        return self.mean_and_deviation(0 * self.whitened_mean)[0]

    def whitened(self, score: Float[Array, " element"]) -> Float[Array, " element"]:
        """Return what a further score would add to `whitened_mean`."""

        def substitute(j: Array, solved: Array) -> Array:
            return solved.at[j].set((targets[j] - jnp.sum(solved * self.root[:, j])) / self.root[j, j])

        targets = score * self.included
        return _over(self.included, substitute, 0 * targets)

    def mean_and_deviation(self, noise: Float[Array, " element"]) -> tuple[Array, Array]:
        """Return the mean, and a draw's distance from it given standard normal noise."""
        targets = jnp.stack([self.whitened_mean, noise * self.included])

        def substitute(j: Array, solved: Array) -> Array:
            return solved.at[:, j].set(
                (targets[:, j] - jnp.sum(solved * self.root[j], axis=1)) / self.root[j, j]
            )

        mean, deviation = _over(self.included, substitute, jnp.zeros_like(targets), is_backward=True)
        return mean, deviation


def conditional(
    regression: Regression, prior_variance: Float[Array, " element"], included: Bool[Array, " element"]
) -> Conditional:
    """Return the posterior of Bauer (2016, C.2). The score may have a column for each response."""
    system = jnp.column_stack(regression)
    return conditional_by_rows(lambda j: system[j], regression.score.shape, prior_variance, included)


def conditional_by_rows(
    system_row: Callable[[Array], Array],
    score_shape: tuple[int, ...],
    prior_variance: Float[Array, " element"],
    included: Bool[Array, " element"],
) -> Conditional:
    """Return the same from rows of the precision, each followed by its scores.

    Masking keeps the shapes the same for any indicators. The factorisation is a loop and not a LAPACK call:
    it is as fast at this size, and two batched LAPACK calls at once can deadlock jaxlib's CPU thread pool.
    """
    size, variance = len(included), jnp.where(included, prior_variance, 1.0)
    is_kept = jnp.concatenate([included, jnp.ones(math.prod(score_shape[1:]), bool)])
    columns = jnp.arange(len(is_kept))

    def eliminate(j: Array, upper: Array) -> Array:
        row = jnp.where(is_kept & at(included, j), system_row(j), 0.0) + (columns == j) * (
            1 / at(variance, j)
        )
        if is_in_one_piece():
            row = _over(included, lambda i, rest: rest - at(at(upper, i), j) * at(upper, i), row, stop=j)
        else:
            row -= (upper[:, j] * (columns[:size] < j)) @ upper
        return jax.lax.dynamic_update_index_in_dim(upper, row * jax.lax.rsqrt(at(row, j)), j, 0)

    upper = _over(included, eliminate, jnp.eye(size, len(columns)))
    root, whitened = upper[:, :size], upper[:, size:].reshape(score_shape)
    return Conditional(root, whitened, included, -jnp.log(jnp.prod(jnp.diag(root) * jnp.sqrt(variance))))


def _over(
    included: Array,
    step: Callable[[Array, Array], Array],
    start: Array,
    is_backward: bool = False,
    stop: Array | None = None,
) -> Array:
    """Take a step for each element before `stop`. A draw with a loop of its own skips the excluded ones."""
    size = len(included)
    if not is_in_one_piece() or size > _MOST_BITS:
        last = size if stop is None else stop
        return jax.lax.fori_loop(0, last, lambda i, now: step(last - 1 - i if is_backward else i, now), start)

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        left, now = state
        j = 63 - jax.lax.clz(left if is_backward else left & -left)
        return left ^ (1 << j), step(j, now)

    bits = jnp.sum(included << jnp.arange(size)) & (-1 if stop is None else (1 << stop) - 1)
    return jax.lax.while_loop(lambda state: state[0] > 0, advance, (bits, start))[1]


def single(
    regression: Regression, coefficients: Float[Array, " element"], index: Array
) -> tuple[Array, Array]:
    """Return the precision and the score of one coefficient, with the others held where they are."""
    row = jnp.asarray(regression.precision)[index]
    others = row @ coefficients - row[index] * coefficients[index]
    return row[index], jnp.asarray(regression.score)[index] - others


def admit_all(coefficients: Array) -> Array:
    """The constraint that rules nothing out."""
    return jnp.array(True)


def uniform_model_prior(included: Array) -> Array:
    """The model prior under which each element is included with probability one half."""
    return jnp.zeros(())


def init(
    coefficients: Float[ArrayLike, " element"],
    included: ArrayLike | None = None,
    log_model_prior: LogModelPrior = uniform_model_prior,
) -> SelectionState:
    """Return a state. By default the nonzero coefficients are the included ones.

    Indicators change one at a time, so a chain may never leave a model that the prior rules out. Such a start
    is refused, except under `jit` or `vmap`, where its values are unknown.
    """
    require_float64(coefficients)
    values = jnp.asarray(coefficients, dtype=float)
    indicators = values != 0 if included is None else jnp.asarray(included, dtype=bool)
    is_possible = jnp.isfinite(log_model_prior(indicators))
    if not isinstance(is_possible, jax.core.Tracer) and not is_possible:
        raise InputError(
            f"The model prior rules out the starting indicators {indicators.astype(int).tolist()}. "
            "Pass included= with a model that it allows."
        )
    return SelectionState(values, indicators)


def log_prior_odds(log_model_prior: LogModelPrior, included: Array, index: Array) -> Array:
    """Return the log prior odds of including one element, given the other indicators."""
    return log_model_prior(included.at[index].set(True)) - log_model_prior(included.at[index].set(False))


def draw_indicators(
    keys: Sequence[PRNGKeyArray],
    start: Bool[Array, " element"],
    log_bayes_factor: Callable[[Array, Array], Array],
    log_model_prior: LogModelPrior,
    admits: Callable[[Array], Array] = admit_all,
) -> Bool[Array, " element"]:
    """Draw each indicator given the others, in random order, and keep the changes that `admits` allows.

    `log_bayes_factor(included, index)` is the evidence for including one element.
    """

    def draw(included: Array, turn: tuple[Array, Array]) -> tuple[Array, None]:
        index, threshold = turn
        log_odds = log_bayes_factor(included, index) + log_prior_odds(log_model_prior, included, index)
        proposed = included.at[index].set(threshold < log_odds)
        return jnp.where(admits(proposed), proposed, included), None

    turns = jax.random.permutation(keys[0], len(start)), jax.random.logistic(keys[1], start.shape)
    return jax.lax.scan(draw, start, turns)[0]
