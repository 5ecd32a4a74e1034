"""Iterated batch importance sampling (Chopin 2002), for any model.

Weighted particles stand for the posterior so far. A new observation multiplies each weight by its likelihood.
If that would leave too few effective particles, the observation enters by fractions, and after each the
particles are resampled and moved (Dubiel-Teleszynski, Kalogeropoulos and Karouzakis 2022, Table 3).

The weights change first, and the move then targets the posterior that they stand for. BlackJAX's
`partial_posteriors_smc` does the two in the other order, which counts the observation twice.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from dtsm_jax.inference import weights
from dtsm_jax.support.arrays import Tree
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_LEAST_EFFECTIVE_SHARE = 0.6
_MOST_STAGES = 500


class Particles(NamedTuple, Generic[Tree]):
    """A pytree whose arrays have one row for each particle, and log weights whose exponentials sum to one."""

    values: Tree
    log_weights: np.ndarray

    @property
    def effective_size(self) -> float:
        """How many equally weighted particles these are worth."""
        return weights.effective_number(np.exp(self.log_weights))


Move = Callable[[Particles[Tree], np.ndarray, float], Tree]
"""Takes weighted particles, the ancestors that resampling chose, and the fraction of the observation that has
entered. Returns the values after MCMC steps from those ancestors, which leave that posterior invariant."""


class Step(NamedTuple):
    """What one observation did."""

    log_predictive: float
    n_moves: int
    log_since_move: float = 0.0
    """The part of `log_predictive` that entered after the last move."""


def equally_weighted(values: Tree) -> Particles[Tree]:
    """Return particles with equal weights."""
    count = len(jax.tree.leaves(values)[0])
    return Particles(values, np.full(count, -np.log(count)))


def assimilate(
    particles: Particles[Tree],
    log_likelihood: Callable[[Tree], np.ndarray],
    move: Move[Tree],
    rng: np.random.Generator,
) -> tuple[Particles[Tree], Step]:
    """Return the particles after one more observation, given its log density by particle."""
    entered, log_predictive = 0.0, 0.0
    for n_moves in range(_MOST_STAGES):
        gains = log_likelihood(particles.values)
        fraction = _largest_fraction(particles.log_weights, gains, 1 - entered)
        log_weights = particles.log_weights + fraction * gains
        log_predictive += (log_total := logsumexp(log_weights))
        particles = Particles(particles.values, log_weights - log_total)
        if fraction == 1 - entered:
            return particles, Step(log_predictive, n_moves, log_total)
        entered += fraction
        particles = rejuvenate(particles, move, entered, rng)
    raise InputError("It is too far from anything that the model expects. Check its values and their units.")


def reweighting_error(log_weights: np.ndarray, identities: np.ndarray) -> float:
    """Return the standard error of the log density of all that has entered since the weights were equal.

    Particles with the same identity are copies that the last move left together, and count as one draw.
    """
    draws = np.unique(identities, return_inverse=True)[1]
    gains = np.bincount(draws, np.exp(log_weights) - 1 / len(log_weights))
    return float(np.linalg.norm(gains))


def rejuvenate(particles: Particles, move: Move, entered: float, rng: np.random.Generator) -> Particles:
    """Resample the particles, and move them."""
    return equally_weighted(move(particles, resample(particles.log_weights, rng), entered))


@in_float64
def resample(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return as many ancestors as there are particles, by systematic resampling."""
    return np.asarray(_systematic(rng.integers(2**62), np.exp(log_weights)))


@compiled
def _systematic(seed: jax.Array, probabilities: jax.Array) -> jax.Array:
    from blackjax.smc import resampling  # BlackJAX takes a second to import.

    return resampling.systematic(jax.random.key(seed), probabilities, len(probabilities))


def _largest_fraction(log_weights: np.ndarray, gains: np.ndarray, remaining: float) -> float:
    """Return, by bisection, how much of the observation can enter before the effective size is too low."""

    def is_enough(fraction: float) -> bool:
        effective = weights.effective_number(weights.relative(log_weights + fraction * gains))
        return effective >= _LEAST_EFFECTIVE_SHARE * len(gains)

    if is_enough(remaining):
        return remaining
    low, high = 0.0, remaining
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (middle, high) if is_enough(middle) else (low, middle)
    return low
