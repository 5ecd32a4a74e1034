"""Draw from a proposal and weigh the draws against a target, in compiled batches on every core."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from dtsm_jax.inference.modes import Modes
from dtsm_jax.inference.proposal import Proposal, Proposed, n_uniforms, propose
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.support.lockstep import call
from dtsm_jax.support.precision import in_float64, to_numpy
from dtsm_jax.support.threads import in_threads

_propose = jax.jit(propose)


class Weighted(NamedTuple):
    """Proposals with their log importance weights."""

    proposed: Proposed[np.ndarray]
    log_weight: Float[np.ndarray, " draw"]
    draw: Any


class Blend(NamedTuple):
    """One proposal for each mode's piece of the posterior, and the share of the draws that each makes.

    With a single share above zero, the draws stand for that piece alone.
    """

    proposals: list[Proposal]
    shares: np.ndarray
    modes: Modes

    def propose(
        self, normal: np.ndarray, uniform: np.ndarray, rng: np.random.Generator
    ) -> Proposed[np.ndarray]:
        """Return draws whose density is divided by their piece's fraction, so that they weigh that piece."""
        if len(self.proposals) == 1:
            return call(_propose, self.proposals[0], normal, uniform)
        (used,) = np.nonzero(self.shares)
        offers = [call(_propose, self.proposals[mode], normal, uniform) for mode in used]
        chosen, rows = rng.choice(len(used), len(normal), p=self.shares[used]), np.arange(len(normal))
        drawn = jax.tree.map(lambda *each: np.stack(each)[chosen, rows], *offers)
        log_fraction = self.modes.log_fractions(drawn.position)[used[chosen], rows]
        return drawn._replace(
            log_density=drawn.log_density + np.log(self.shares[used[chosen]]) - log_fraction
        )


class Weigher:
    """Evaluates one target. Batch number n always takes the same random numbers, whichever thread runs it."""

    def __init__(self, target: Target, seed: int) -> None:
        self.target, self.seed, self._used = target._replace(data=jax.device_put(target.data)), seed, 0
        self._device = jax.default_device.value

    def log_odds(self, position: np.ndarray, included: np.ndarray) -> np.ndarray:
        """Return the smooth part of the log density of some models at one position, up to a constant."""
        return self.target.by_shortcut("frozen").evaluate(position, included)[0]

    def batches(self, proposal: Proposal | Blend, count: int, is_rough: bool = False) -> list[Weighted]:
        """Return `count` batches of new, independent draws."""
        with contextlib.closing(self.stream(proposal, count, is_rough)) as stream:
            return stream.take(0, count)

    def stream(self, proposal: Proposal | Blend, count: int, is_rough: bool = False) -> "Stream":
        """Return `count` batches of new, independent draws, to be taken a few at a time."""
        blend = proposal if isinstance(proposal, Blend) else Blend([proposal], np.ones(1), Modes([], 0))
        blend = blend._replace(proposals=jax.device_put(blend.proposals))
        self._used += count
        target = self.target.by_shortcut("rough") if is_rough else self.target
        return Stream(functools.partial(self._batch, target, blend), range(self._used - count, self._used))

    @in_float64
    def _batch(self, target: Target, blend: Blend, number: int) -> Weighted:
        rng = np.random.default_rng([self.seed, number, 1])  # Several times quicker than JAX's on a CPU.
        like = blend.proposals[0]
        normal = rng.standard_normal((BATCH, len(like.centre) + len(like.rest_root)))
        noise = rng.standard_normal((BATCH, self.target.noise_size))
        with jax.default_device(self._device):
            proposed = blend.propose(normal, rng.random((BATCH, n_uniforms(like))), rng)
            log_weight, draw = target.weigh(proposed.position, proposed.included, noise, proposed.log_density)
            return to_numpy(Weighted(proposed, log_weight, draw))


class Stream:
    """Batches that other threads compute ahead of their use."""

    def __init__(self, one_batch: Callable[[int], Weighted], numbers: range) -> None:
        self._one_batch, self._numbers, self._next = one_batch, numbers, 0
        self._ahead = in_threads(one_batch, numbers)

    def take(self, first: int, count: int) -> list[Weighted]:
        """Return some batches. Any that are skipped are not waited for."""
        if first != self._next:
            self.close()
            self._ahead = in_threads(self._one_batch, self._numbers[first:])
        self._next = first + count
        return list(itertools.islice(self._ahead, count))

    def close(self) -> None:
        """Cancel the batches not yet started."""
        self._ahead.close()
