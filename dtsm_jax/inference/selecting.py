"""Turn weighted proposals into a stretch of a Markov chain that leaves the posterior exactly invariant.

The chain's state and the fresh proposals lie on a circle, each with an arc as long as its weight. Given that
pool, a uniform point on the circle picks a draw from the posterior (Tjelmeland 2004; Andrieu, Doucet and
Holenstein 2010). So does that point after any turn, and the chain goes once round in equal turns.

A proposal is then held for as many steps as its weight deserves, give or take one. Metropolis-Hastings would
hold it for a geometric number with that mean, which loses up to half the effective size. Repeats stay next to
each other, so autocorrelations show them. And no step waits for another, which suits an accelerator.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float, Int

from dtsm_jax.support.arrays import Numeric, Scalar


def select(
    log_weight: Float[Numeric, " candidate"], uniform: Scalar, xp: ModuleType = np
) -> Int[Numeric, " step"]:
    """Return the candidate held at each step. The first is the chain's state, and each other adds a step."""
    n_steps, highest = len(log_weight) - 1, log_weight.max()
    edges = xp.cumsum(xp.exp(log_weight - xp.where(xp.isfinite(highest), highest, 0)))
    points = (uniform + xp.arange(n_steps) / n_steps) % 1 * edges[-1]
    return xp.where(edges[-1] > 0, xp.searchsorted(edges, points, side="right"), 0)
