"""The path of the shadow factors for each draw of the sampler, and the sums of it that count."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float

from dtsm_jax.affine import shadow
from dtsm_jax.affine.bound import Forwards
from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.small import cholesky

EXACT = shadow.Accuracy(np.float64(1e-3), np.float64(2e-4), np.float64(0))
"""The last step is applied, so the errors that remain are of the order of its square."""
ROUGH = shadow.Accuracy(np.float64(1e-3), np.float64(np.inf), np.float64(0))
SMOOTH = shadow.Accuracy(np.float64(1e-8), np.float64(np.inf), np.float64(0.02))
"""For a search, since the exact density jumps whenever a date's shadow rate crosses the bound."""
FROZEN = shadow.Accuracy(np.float64(np.inf), np.float64(np.inf), np.float64(0))

_ROOM = 4 * shadow.BLOCK
"""Arrays are padded to a multiple of so many dates, so that most new dates need no new compilation."""


class Path(NamedTuple):
    """The states by date, and their sums."""

    states: Float[Array, "date state"]
    bound: Float[np.ndarray, " date"]
    root: Float[Array, "column column"]
    """As in `Moments`."""
    sum_of_squares: Float[Array, ""]
    log_jacobian: Float[Array, ""]
    is_exact: Bool[Array, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Floor:
    """The data date by date, with the bound and a start for Newton's method. Padding has NaN yields."""

    yields: Float[np.ndarray, "date maturity"]
    macro: Float[np.ndarray, "date macro"]
    bound: Float[np.ndarray, " date"]
    start: Float[np.ndarray, "date factor"]
    shares: Float[np.ndarray, " date"]
    """The power of each date's likelihood."""
    accuracy: shadow.Accuracy
    periods: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def path(self, forwards: Forwards, weights: Numeric) -> Path:
        """Return one draw's path. Its sums are NaN if any date has no shadow factors."""
        # One draw's work fits in a CPU's cache, and no draw then waits for another's steps.
        summed = sequential_vmap(_summed) if jax.default_backend() == "cpu" else _summed
        states, products, sum_of_squares, log_jacobian = summed(self, forwards, weights)
        is_exact = jnp.isfinite(self.accuracy.exact)
        return Path(states, self.bound, cholesky(products), sum_of_squares, log_jacobian, is_exact)


def floor_of(
    yields: np.ndarray,
    macro: np.ndarray,
    bound: np.ndarray,
    start: np.ndarray,
    last_share: float,
    periods: tuple[int, ...],
) -> Floor:
    """Return the padded data. The last date's likelihood has the power `last_share`."""

    def padded(values: np.ndarray, filling: float = 0.0) -> np.ndarray:
        return np.concatenate([values, np.full((-len(values) % _ROOM, *values.shape[1:]), filling)])

    shares = np.r_[np.ones(len(yields) - 1), last_share]
    return Floor(
        padded(yields, np.nan), padded(macro), padded(bound), padded(start), padded(shares), EXACT, periods
    )


def _summed(floor: Floor, forwards: Forwards, weights: Numeric) -> tuple[Array, Array, Array, Array]:
    found = shadow.solve(
        forwards, weights, floor.periods, floor.yields, floor.bound, floor.start, floor.accuracy
    )
    factors, errors, log_jacobians = (jnp.where(floor.shares > 0, each.T, 0.0).T for each in found)
    states = jnp.concatenate([factors, floor.macro], axis=1)
    table = jnp.column_stack([jnp.ones(len(states) - 1), states[:-1], states[1:]])
    return (
        states,
        (table.T * floor.shares[1:]) @ table,
        jnp.sum(floor.shares[:, None] * errors**2),
        -jnp.sum((floor.shares * log_jacobians)[1:]),
    )
