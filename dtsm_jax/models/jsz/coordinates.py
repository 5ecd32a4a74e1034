"""Coordinates for the roots φ in which the posterior is close to normal.

They are the gaps between the decay rates −log φ, from zero on. A gap is linear in its coordinate x when
it is wide, which keeps the ridge between two roots straight, and quadratic near x = 0. A posterior that
presses against a unit or a double root then fades out there, where a log scale would give it a long tail.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_KNEE = 0.02
_RATE_PER_UNIT = 0.2


def to_roots(position: Float[Array, " factor"]) -> tuple[Float[Array, " factor"], Float[Array, ""]]:
    """Return φ and the log Jacobian, which is NaN unless every coordinate is positive."""
    radius = jnp.sqrt(position**2 + _KNEE**2)
    gaps = _RATE_PER_UNIT * position**2 / (radius + _KNEE)
    rates = jnp.sum(jnp.tri(len(position)) * gaps, axis=1)
    return jnp.exp(-rates), jnp.sum(jnp.log(_RATE_PER_UNIT * position / radius) - rates)


def from_roots(phi_q: np.ndarray, margin: float = 1e-5) -> np.ndarray:
    """Undo `to_roots`, for one draw or many, but stay a little way inside the domain."""
    gaps = np.diff(-np.log(phi_q), prepend=0.0) / _RATE_PER_UNIT
    return np.sqrt(np.maximum(gaps * (gaps + 2 * _KNEE), margin + 1e-300))
