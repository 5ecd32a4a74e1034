"""A proposal for a posterior with several modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.inference.modes import Modes, Territories
from dtsm_jax.inference.proposal import Proposal, Proposed, n_uniforms, propose
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.batching import take

_SLOTS = 4
"""Arrays have room for a multiple of this many modes, so that most posteriors share compiled code."""


class Blend(NamedTuple):
    """One proposal for each mode's piece of the posterior, and the share of the draws that each makes.

    With a single share above zero, the draws stand for that piece alone.
    """

    proposals: Proposal
    """Each of its arrays has a first axis of modes."""
    shares: Float[Numeric, " mode"]
    territories: Territories

    @classmethod
    def of(cls, proposals: list[Proposal], shares: np.ndarray, modes: Modes) -> "Blend":
        """Return the blend. With no peaks in `modes`, its one proposal stands for the whole posterior."""
        spare, first = -len(proposals) % _SLOTS, proposals[0]
        stacked = jax.tree.map(lambda *each: np.stack(each), *proposals, *[first] * spare)
        territories = modes.territories(len(proposals) + spare, len(first.centre) + len(first.rest_root))
        return cls(stacked, np.r_[shares, np.zeros(spare)], territories)

    @property
    def random_sizes(self) -> tuple[int, int]:
        """How many normal numbers, and how many uniform ones, a draw takes."""
        return self.territories.centres.shape[1], 1 + n_uniforms(self.proposals.indicators.is_open.shape[1])

    def propose(
        self, normal: Float[Array, "draw dim"], uniform: Float[Array, "draw uniform"]
    ) -> Proposed[Array]:
        """Return draws whose density is divided by their piece's fraction, so that they weigh that piece."""
        (used,), n_used = jnp.nonzero(self.shares, size=len(self.shares)), jnp.count_nonzero(self.shares)
        turns = jnp.sum(uniform[:, :1] > jnp.cumsum(self.shares[used])[:-1], axis=1)
        chosen, rows = used[jnp.minimum(turns, n_used - 1)], jnp.arange(len(normal))

        def offer(turn: Array, drawn: Proposed[Array]) -> Proposed[Array]:
            fresh, is_own = (
                propose(take(self.proposals, used[turn]), normal, uniform[:, 1:]),
                chosen == used[turn],
            )
            return jax.tree.map(
                lambda new, old: jnp.where(is_own[:, *[None] * (new.ndim - 1)], new, old), fresh, drawn
            )

        zeros, none = (
            jnp.zeros(len(normal)),
            jnp.zeros((len(normal), self.proposals.indicators.is_open.shape[1]), bool),
        )
        drawn = jax.lax.fori_loop(
            0, n_used, offer, Proposed(jnp.zeros_like(normal), none, zeros, zeros, zeros)
        )
        log_fraction = jax.lax.cond(
            jnp.isfinite(self.territories.heights[1]),
            lambda: self.territories.log_fractions(drawn.position, jnp)[chosen, rows],
            lambda: zeros,
        )
        return drawn._replace(log_density=drawn.log_density + jnp.log(self.shares)[chosen] - log_fraction)
