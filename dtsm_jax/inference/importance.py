"""Draw from a proposal and weigh the draws against a target.

A CPU takes its random numbers from NumPy, which is several times quicker there than JAX, and shares small
batches among its cores. An accelerator does all the work for a large batch in one call.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtsm_jax.inference.blend import Blend
from dtsm_jax.inference.modes import Modes
from dtsm_jax.inference.proposal import Proposal, Proposed
from dtsm_jax.inference.selecting import select
from dtsm_jax.inference.target import BATCH, Program, Target
from dtsm_jax.support.batching import join, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.devices import is_accelerator
from dtsm_jax.support.lockstep import call
from dtsm_jax.support.precision import in_float64, to_numpy
from dtsm_jax.support.threads import in_threads

_propose = compiled(Blend.propose)


class Weighted(NamedTuple):
    """Proposals with their log importance weights."""

    proposed: Proposed[np.ndarray]
    log_weight: Float[np.ndarray, " draw"]
    draw: Any


class Steps(NamedTuple):
    """A stretch of every chain."""

    fresh: Weighted
    """The proposals, one chain's after another's."""
    held: Int[np.ndarray, "chain step"]
    """Which of its own a chain holds after each step, counted from 1. Zero is its earlier state."""


class Walk(NamedTuple):
    """Runs the chains, a stretch at a time."""

    length: int
    """The steps in a stretch."""
    advance: Callable[[int, np.ndarray], Steps]
    """Takes the number of a stretch, and the log weights of the chains' states."""
    close: Callable[[], None]


class Weigher:
    """Evaluates one target. Batch number n always takes the same random numbers, whichever thread runs it."""

    def __init__(self, target: Target, seed: int, chains: int = 4) -> None:
        self.seed, self._chains, self._used, self._device = seed, chains, 0, jax.default_device.value
        self._is_accelerated = is_accelerator()
        self.target = target if self._is_accelerated else target._replace(data=jax.device_put(target.data))

    @property
    def fewest_batches(self) -> int:
        """How many batches cost no more than one."""
        return self.target.program.lanes // BATCH if self._is_accelerated else 1

    def draw(self, proposal: Proposal | Blend, n_batches: int, is_rough: bool = False) -> Weighted:
        """Return so many batches of new, independent draws."""
        blend = proposal if isinstance(proposal, Blend) else Blend.of([proposal], np.ones(1), Modes([], 0))
        target = self.target.by_shortcut("rough") if is_rough else self.target
        if not self._is_accelerated:
            return join(list(in_threads(self._host_batch(target, blend), self._numbers(n_batches))))
        walk = self._device_walk(target, blend, n_batches * BATCH / self._chains)
        calls = range(math.ceil(n_batches * BATCH / (self._chains * walk.length)))
        return take(
            join([walk.advance(each, np.zeros(self._chains)).fresh for each in calls]),
            slice(n_batches * BATCH),
        )

    def walk(self, blend: Blend, n_steps: int) -> Walk:
        """Return the means for each chain to take so many steps."""
        if self._is_accelerated:
            return self._device_walk(self.target, blend, n_steps)
        numbers = self._numbers(math.ceil(n_steps / BATCH) * self._chains)
        ahead = _Ahead(self._host_batch(self.target, blend), numbers)

        def advance(stretch: int, log_weight: np.ndarray) -> Steps:
            fresh = join(ahead.take(first := stretch * self._chains, self._chains))
            uniform = np.random.default_rng([self.seed, numbers[first], 4]).random(self._chains)
            candidates = np.column_stack([log_weight, fresh.log_weight.reshape(self._chains, BATCH)])
            return Steps(fresh, np.stack(list(map(select, candidates, uniform))))

        return Walk(BATCH, advance, ahead.close)

    def _numbers(self, count: int) -> range:
        self._used += count
        return range(self._used - count, self._used)

    def _host_batch(self, target: Target, blend: Blend) -> Callable[[int], Weighted]:
        (n_normals, n_uniforms), blend = blend.random_sizes, jax.device_put(blend)

        @in_float64
        def batch(number: int) -> Weighted:
            rng = np.random.Generator(np.random.SFC64([self.seed, number, 1]))
            with jax.default_device(self._device):
                proposed = call(
                    _propose, blend, rng.standard_normal((BATCH, n_normals)), rng.random((BATCH, n_uniforms))
                )
                noise = rng.standard_normal((BATCH, target.noise_size))
                log_weight, draw = target.weigh(
                    proposed.position, proposed.included, noise, proposed.log_density
                )
                return to_numpy(Weighted(proposed, log_weight, draw))

        return batch

    def _device_walk(self, target: Target, blend: Blend, n_steps: float) -> Walk:
        program = target.program
        length = math.ceil(program.lanes / self._chains)
        numbers = self._numbers(math.ceil(n_steps / length) + 1)

        def advance(stretch: int, log_weight: np.ndarray) -> Steps:
            seed = np.random.SeedSequence([self.seed, numbers[stretch], 1]).generate_state(2)
            fresh, held = call(_advance, program, target.data, blend, seed, log_weight)
            return Steps(Weighted(*fresh), held)

        return Walk(length, advance, lambda: None)


@functools.partial(compiled, is_hot=True)
def _advance(
    program: Program, data: object, blend: Blend, seed: Array, log_weight: Float[Array, " chain"]
) -> tuple:
    """Draw the random numbers, propose, weigh and select."""
    shape = len(log_weight), math.ceil(program.lanes / len(log_weight))
    count, (n_normals, n_uniforms) = math.prod(shape), blend.random_sizes
    keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), 3)
    normal = jax.random.normal(keys[0], (count, n_normals + program.noise_size))
    proposed = blend.propose(normal[:, :n_normals], jax.random.uniform(keys[1], (count, n_uniforms)))
    rows = proposed.position, proposed.included, normal[:, n_normals:], proposed.log_density
    _, weights, draw = dataclasses.replace(program, lanes=count).weigh(data, *rows)
    candidates = jnp.column_stack([log_weight, weights.reshape(shape)])
    held = jax.vmap(functools.partial(select, xp=jnp))(candidates, jax.random.uniform(keys[2], shape[:1]))
    return (proposed, weights, draw), held


class _Ahead:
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
