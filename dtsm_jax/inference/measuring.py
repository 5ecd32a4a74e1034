"""Measure the evidence by importance sampling, from a proposal that may be too poor for that as it stands."""

from typing import NamedTuple

import numpy as np

from dtsm_jax.inference import tailoring, weights
from dtsm_jax.inference.importance import Weigher, Weighted
from dtsm_jax.inference.proposal import Proposal
from dtsm_jax.support.batching import take

_GOOD_ERROR = 0.02
_ROUNDS = (4, 8, 8, 8, 16, 16, 32)
"""The number of batches in each round, at most."""
_LEAST_USABLE_SHARE = 0.1


class Trial(NamedTuple):
    """A target and a proposal for it, with the log weights of the draws that were made so far."""

    weigher: Weigher
    proposal: Proposal
    log_weights: np.ndarray


def measure(trial: Trial, rng: np.random.Generator) -> weights.Evidence:
    """Return the target's evidence, after adapting the proposal for as long as its error is large.

    A large standard error comes from uneven weights, and then both it and the evidence tend to be too low.
    """
    weigher, proposal, log_weights = trial
    evidence, drawn = weights.evidence(log_weights), None
    for n_batches in _ROUNDS:
        if evidence.standard_error <= _GOOD_ERROR:
            break
        if drawn is not None:
            proposal = _adapted(proposal, drawn, rng)
        drawn = weigher.draw(proposal, n_batches)
        evidence = weights.evidence(drawn.log_weight)
    return evidence


def improved(weigher: Weigher, proposal: Proposal, rng: np.random.Generator) -> Proposal:
    """Return the proposal after a few rounds of learning from its own weighted draws."""
    for n_batches in _ROUNDS[:4]:
        proposal = _adapted(proposal, weigher.draw(proposal, n_batches), rng)
    return proposal


def _adapted(proposal: Proposal, drawn: Weighted, rng: np.random.Generator) -> Proposal:
    """Return the proposal that fits the draws, with their weights flattened enough to learn from."""
    proposed, log_weight, _ = take(drawn, np.isfinite(drawn.log_weight))
    power = weights.flattening_power(log_weight, _LEAST_USABLE_SHARE * len(log_weight))
    flat = weights.relative(log_weight, power)
    return tailoring.tailor(
        proposal, proposed.position, proposed.included, flat * flat.sum() / (flat @ flat), rng
    )
