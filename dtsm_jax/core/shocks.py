"""Coordinates for Σ in which the posterior is close to normal.

They are the lower triangle of M = Σ⁻¹ Σ̂, with Σ̂ from least squares. In an unrestricted VAR these entries are
independent: normal below the diagonal, and chi on it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.small import lower_inverse, matmul


def to_sigma(
    position: Float[Array, " entry"], reference: Float[Numeric, "factor factor"]
) -> tuple[Float[Array, "factor factor"], Float[Array, ""]]:
    """Return Σ and the log Jacobian, which is NaN outside the domain."""
    size = len(reference)
    rows, columns = np.tril_indices(size)
    index = np.zeros((size, size), dtype=int)
    index[rows, columns] = np.arange(len(rows))
    whitening = position[index] * jnp.tri(size)
    by_row = jnp.arange(1, size + 1) * jnp.log(jnp.diag(reference)) - (size + 1) * jnp.log(
        jnp.diag(whitening)
    )
    return matmul(reference, lower_inverse(whitening)), by_row.sum()


def from_sigma(sigma: np.ndarray, reference: Numeric) -> np.ndarray:
    """Undo `to_sigma`, for one draw or many."""
    return np.linalg.solve(sigma, reference)[(..., *np.tril_indices(len(reference)))]
