"""The batched independence Metropolis-Hastings sampler.

Proposals do not depend on the chain, so they are all evaluated under `vmap`, and only the accept step is a
`scan`. Their weights also give the evidence and a check of the proposal.
"""

import contextlib
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtsm_jax.inference import weights
from dtsm_jax.inference.chains import Run, Settings, run_chunks
from dtsm_jax.inference.convergence import mixing
from dtsm_jax.inference.importance import Blend, Weigher, Weighted
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.inference.warmup import Adaptation
from dtsm_jax.support.batching import join, take
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.lockstep import call

_BURN_IN = 100
_ONE_STEP_EFFICIENCY = 0.4
_MOST_STEPS_PER_DRAW = 48
_ATTEMPTS = 3
_COSTLY_SHARE = 0.2
"""A costly target takes this share of the usual steps, for about a fifth of the effective size."""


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
    weigher = Weigher(target, settings.seed)
    adaptation = Adaptation(weigher, rng, settings.progress)
    for attempt in range(_ATTEMPTS):
        steps = _steps_per_draw(adaptation.efficiency, attempt, bool(target.shortcuts))
        chains = _run(weigher, adaptation.proposal, settings, steps, rng)

        # A chain stays at a point for about as many steps as that point's weight is above the mean.
        longest_stay = chains.facts["largest_weight"] / steps
        is_long = settings.draws >= 1000
        is_poor = longest_stay > max(settings.draws / 50, 50) or (is_long and chains.facts["pareto_k"] > 0.7)
        if attempt == _ATTEMPTS - 1 or not (is_poor or (is_long and _lingers(chains, target.least_share))):
            break
        # A costly target's few draws would spoil a sound proposal, so that only takes more steps.
        if is_poor or not target.shortcuts:
            adaptation.learn_from(jax.tree.map(np.concatenate, chains.states.proposed))
    return chains


def _steps_per_draw(efficiency: float, attempt: int, is_costly: bool) -> int:
    efficiency /= _COSTLY_SHARE if is_costly else 1
    fewest = 2**attempt if is_costly else 1
    steps = fewest if efficiency >= _ONE_STEP_EFFICIENCY else math.ceil(1.5 * 2**attempt / efficiency)
    return min(steps, _MOST_STEPS_PER_DRAW)


def _lingers(chains: Chains, least_share: float) -> bool:
    """Return whether a few long stays have spoilt the effective size of an indicator or a coordinate."""
    if not least_share:
        return False
    columns = np.moveaxis(np.concatenate(chains.states.proposed[:2], axis=-1), -1, 0)
    return any(mixing(each).ess_bulk < least_share * each.size for each in columns if np.ptp(each))


def _run(
    weigher: Weigher, proposal: Blend, settings: Settings, steps: int, rng: np.random.Generator
) -> Chains:
    """Run the chains for one batch each at a time. Each starts at its own first proposal."""
    burn_in = (_BURN_IN if settings.warmup is None else settings.warmup) * steps
    n_chunks = math.ceil((burn_in + settings.draws * steps) / BATCH)
    chain, seed = np.arange(settings.chains)[:, None], int(rng.integers(2**62))
    stream, shortcuts = weigher.stream(proposal, n_chunks * settings.chains), weigher.target.shortcuts

    def advance(current: Weighted | None, chunk: int) -> tuple[Weighted, tuple]:
        fresh = jax.tree.map(
            lambda *each: np.stack(each), *stream.take(chunk * settings.chains, settings.chains)
        )
        candidates = join([take(fresh, np.s_[:, :1]) if current is None else current, fresh], axis=1)
        slack = np.random.default_rng([seed, chunk]).standard_exponential(fresh.log_weight.shape)
        held = np.asarray(call(_accept, candidates.log_weight, slack))

        since_burn_in = chunk * BATCH + np.arange(1, BATCH + 1) - burn_in
        is_kept = (
            (since_burn_in > 0) & (since_burn_in % steps == 0) & (since_burn_in <= settings.draws * steps)
        )
        kept = take(candidates, (chain, held[:, is_kept]))
        return take(candidates, (chain, held[:, -1:])), (
            kept,
            fresh.log_weight,
            held == np.arange(1, BATCH + 1),
            shortcuts.has_failed(fresh.draw) if shortcuts else None,
        )

    with contextlib.closing(stream):
        _, (states, log_weights, accepted, failed) = run_chunks(
            advance, None, range(n_chunks), "Sampling", settings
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
        **proposal.modes.facts(np.concatenate(states.proposed.position)),
        **({} if failed is None else {"n_failed": int(failed.sum()), "n_proposals": failed.size}),
    }
    moves = accepted[:, burn_in : burn_in + settings.draws * steps]
    return Chains(states, moves.reshape(settings.chains, settings.draws, steps).mean(axis=2), facts)


@jax.jit
@jax.vmap
def _accept(log_weight: Float[Array, " candidate"], slack: Float[Array, " step"]) -> Int[Array, " step"]:
    """Return the candidate that a chain holds after each step. It starts at candidate 0.

    `slack` is minus the log of a uniform draw, so a step is taken with probability min(1, ratio of weights).
    """

    def step(held: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        candidate, allowance = turn
        held = jnp.where(log_weight[candidate] + allowance > log_weight[held], candidate, held)
        return held, held

    return jax.lax.scan(step, jnp.zeros((), int), (jnp.arange(1, len(log_weight)), slack))[1]
