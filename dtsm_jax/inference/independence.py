"""The default sampler: chains whose proposals do not depend on their state.

The proposals are weighed in batches, and each chain then selects among its own. Their weights also give the
evidence and a check of the proposal.
"""

import contextlib
import math
from typing import NamedTuple

import jax
import numpy as np

from dtsm_jax.inference import weights
from dtsm_jax.inference.blend import Blend
from dtsm_jax.inference.chains import Run, Settings, run_chunks
from dtsm_jax.inference.convergence import mixing
from dtsm_jax.inference.effort import Effort
from dtsm_jax.inference.importance import Weigher, Weighted
from dtsm_jax.inference.target import Target
from dtsm_jax.inference.warmup import Adaptation
from dtsm_jax.support.batching import take
from dtsm_jax.support.errors import InputError

_BURN_IN = 100
_ONE_STEP_EFFICIENCY = 0.35
_EFFECTIVE_PER_DRAW = 0.7
"""Below that efficiency, each kept draw has enough steps for this many effective proposals."""
_MOST_STEPS_PER_DRAW = 48
_ATTEMPTS = 3


class Chains(NamedTuple):
    """The sampler's output. Arrays have chains, then draws, as their first two axes."""

    states: Weighted
    acceptance: np.ndarray
    facts: dict[str, float]

    def run(self, draws: dict[str, np.ndarray]) -> Run:
        """Return the named draws with the sampler's statistics."""
        return Run(
            draws, {"acceptance_rate": self.acceptance, "log_weight": self.states.log_weight}, self.facts
        )


def sample(target: Target, settings: Settings, rng: np.random.Generator) -> Chains:
    """Tailor a proposal and run the chains.

    Every state is kept when the proposal is good. A poor one takes several steps for each kept draw. If the
    run then meets a weight heavy enough to hold a chain still, the proposal learns from it and the run starts
    afresh. No draw that shaped the proposal is kept.
    """
    weigher, effort = Weigher(target, settings.seed, settings.chains), target.effort
    adaptation = Adaptation(weigher, rng, settings.progress)
    for attempt in range(_ATTEMPTS):
        steps = _steps_per_draw(adaptation.efficiency, attempt, effort)
        chains = _run(weigher, adaptation, settings, steps)

        # A chain stays at a point for about as many steps as that point's weight is above the mean.
        longest_stay = chains.facts["largest_weight"] / steps
        is_long = settings.draws >= 1000
        is_poor = longest_stay > max(settings.draws / 50, 50) or (is_long and chains.facts["pareto_k"] > 0.7)
        if attempt == _ATTEMPTS - 1 or not (is_poor or (is_long and _lingers(chains, effort.least_share))):
            break
        if is_poor or effort.relearns:
            adaptation.learn_from(jax.tree.map(np.concatenate, chains.states.proposed))
    return chains


def _steps_per_draw(efficiency: float, attempt: int, effort: Effort) -> int:
    efficiency, fewest = efficiency / effort.share_of_steps, 1 if effort.relearns else 2**attempt
    steps = (
        fewest
        if efficiency >= _ONE_STEP_EFFICIENCY
        else math.ceil(_EFFECTIVE_PER_DRAW * 2**attempt / efficiency)
    )
    return min(steps, _MOST_STEPS_PER_DRAW)


def _lingers(chains: Chains, least_share: float) -> bool:
    """Return whether a few long stays have spoilt the effective size of an indicator or a coordinate."""
    if not least_share:
        return False
    columns = np.moveaxis(np.concatenate(chains.states.proposed[:2], axis=-1), -1, 0)
    return any(mixing(each).ess_bulk < least_share * each.size for each in columns if np.ptp(each))


def _run(weigher: Weigher, adaptation: Adaptation, settings: Settings, steps: int) -> Chains:
    """Run the chains a stretch at a time."""
    burn_in = (_BURN_IN if settings.warmup is None else settings.warmup) * steps
    n_steps, shortcuts = burn_in + settings.draws * steps, weigher.target.shortcuts
    start, walk = _start(weigher, blend := adaptation.proposal, settings), weigher.walk(blend, n_steps)
    firsts, turns = walk.length * np.arange(settings.chains), np.arange(1, walk.length + 1)

    def advance(current: Weighted, stretch: int) -> tuple[Weighted, tuple]:
        fresh, held = walk.advance(stretch, current.log_weight)
        since_burn_in = stretch * walk.length + turns - burn_in
        is_kept = (
            (since_burn_in > 0) & (since_burn_in % steps == 0) & (since_burn_in <= settings.draws * steps)
        )
        return _states(current, fresh, firsts, held[:, -1]), (
            _states(current, fresh, firsts[:, None], held[:, is_kept]),
            fresh.log_weight.reshape(held.shape),
            np.diff(held, prepend=0) != 0,
            shortcuts.has_failed(fresh.draw).reshape(held.shape) if shortcuts else None,
        )

    with contextlib.closing(walk):
        _, (states, log_weights, accepted, failed) = run_chunks(
            advance, start, range(math.ceil(n_steps / walk.length)), "Sampling", settings
        )
    if not np.isfinite(states.log_weight).all():
        raise InputError(
            "A chain found no stationary draw in its warm-up. Raise warmup, or use a longer sample."
        )

    every_weight = log_weights.ravel()
    evidence, relative = weights.evidence(every_weight), weights.relative(every_weight)
    facts = {
        "log_evidence": evidence.value,
        "log_evidence_se": evidence.standard_error,
        "pareto_k": weights.pareto_k(every_weight),
        "weight_efficiency": weights.effective_number(relative) / relative.size,
        "largest_weight": float(1 / relative.mean()),
        "steps_per_draw": steps,
        **adaptation.modes.facts(np.concatenate(states.proposed.position)),
        **({} if failed is None else {"n_failed": int(failed.sum()), "n_proposals": failed.size}),
    }
    moves = accepted[:, burn_in : burn_in + settings.draws * steps]
    return Chains(states, moves.reshape(settings.chains, settings.draws, steps).mean(axis=2), facts)


def _start(weigher: Weigher, blend: Blend, settings: Settings) -> Weighted:
    """Draw the chains' first states by weight from a batch of their own.

    Every step of a stretch has the same law, so discarding steps would not mend a poor start within the
    first.
    """
    pool = weigher.draw(blend, 1)
    noise = np.random.default_rng([settings.seed, 0, 5]).gumbel(size=(settings.chains, len(pool.log_weight)))
    return take(pool, np.argmax(pool.log_weight + noise, axis=1))


def _states(current: Weighted, fresh: Weighted, firsts: np.ndarray, held: np.ndarray) -> Weighted:
    """Return what the chains hold, given where each one's proposals begin among the fresh."""
    states = jax.tree.map(lambda each: each.take(firsts + np.maximum(held - 1, 0), axis=0), fresh)
    unmoved = np.nonzero(held == 0)
    for new, old in zip(jax.tree.leaves(states), jax.tree.leaves(current), strict=True):
        new[unmoved] = old[unmoved[0]]
    return states
