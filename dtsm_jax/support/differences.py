"""Derivatives by central differences, from one batch of values."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from jaxtyping import Float

from dtsm_jax.support.arrays import Numeric


def differences(
    function: Callable[..., Numeric], points: Float[Numeric, "point dim"], step: float, xp: ModuleType
) -> tuple[Float[Numeric, " point"], Float[Numeric, "point dim"], Float[Numeric, "point dim dim"]]:
    """Return the value, the gradient and minus the Hessian at each point. `function` takes points in rows."""
    count, size = points.shape
    (rows, columns), axes = np.triu_indices(size, 1), step * np.eye(size)
    offsets = np.concatenate([axes, axes[rows] + axes[columns]])
    around = points[:, None] + np.concatenate([np.zeros((1, size)), offsets, -offsets])
    values = function(around.reshape(-1, size)).reshape(count, -1)

    ahead, behind = values[:, 1 : 1 + len(offsets)], values[:, 1 + len(offsets) :]
    bends, places = (2 * values[:, :1] - ahead - behind) / step**2, np.diag(np.arange(size))
    places[rows, columns] = places[columns, rows] = size + np.arange(len(rows))
    across = (bends[:, places] - bends[:, :size, None] - bends[:, None, :size]) / 2
    curvature = xp.where(np.eye(size, dtype=bool), bends[:, places], across)
    return values[:, 0], (ahead - behind)[:, :size] / (2 * step), curvature
