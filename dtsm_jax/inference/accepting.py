"""The accept step of independence Metropolis-Hastings, for a run of proposals whose weights are known.

A chain starts at candidate 0, and step i offers candidate i. `slack` is minus the log of a uniform draw, so a
step is taken with probability min(1, ratio of weights). Both functions return the candidate that the chain
holds after each step.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def in_turn(log_weight: Float[Array, " candidate"], slack: Float[Array, " step"]) -> Int[Array, " step"]:
    """Take the steps one by one, which suits a CPU."""

    def step(held: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        candidate, allowance = turn
        held = jnp.where(log_weight[candidate] + allowance > log_weight[held], candidate, held)
        return held, held

    return jax.lax.scan(step, jnp.zeros((), int), (jnp.arange(1, len(log_weight)), slack))[1]


def at_once(log_weight: Float[Array, " candidate"], slack: Float[Array, " step"]) -> Int[Array, " step"]:
    """Give the same in a logarithmic number of passes, since an accelerator pays a launch for every pass.

    Each candidate's successor is the first later one that would displace it. The chain follows successors.
    """
    end = len(log_weight)
    bids = jnp.concatenate([jnp.array([-jnp.inf]), log_weight[1:] + slack, jnp.array([jnp.inf])])
    highest = [bids]  # Entry k holds the highest of the 2^k bids from each place on.
    while (span := 2 ** (len(highest) - 1)) < end:
        highest.append(
            jnp.maximum(highest[-1], jnp.pad(highest[-1][span:], (0, span), constant_values=jnp.inf))
        )

    successor = jnp.arange(1, end + 1)
    for level in reversed(range(len(highest))):
        successor += jnp.where(highest[level][successor] > log_weight, 0, 2**level)

    path, leap = jnp.zeros(1, int), jnp.append(successor, end)
    while len(path) < end:
        path, leap = jnp.concatenate([path, leap[path]]), leap[leap]
    return jax.lax.cummax(jnp.zeros(end, int).at[path].set(path, mode="drop"))[1:]
