"""Unconstrained coordinates for AFNS: G, log κ, λ, log volatilities, partial correlations and log σ_e."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betaln

from dtsm_jax.models.afns.design import N_LATENT, Layout
from dtsm_jax.support.small import matmul

N_CURVED = 3
"""The first coordinates are the level's persistence, log κ and the level's risk price."""


def places(layout: Layout) -> dict[str, np.ndarray]:
    """Return where each parameter's coordinates stand. Those of σ_e come last."""
    size = layout.size
    counts = {
        "transition": layout.is_free.sum(),
        "kappa": 1,
        "lambda0": N_LATENT,
        "shock_sd": size,
        "shock_corr": size * (size - 1) // 2,
        "sigma_e": len(layout.periods),
    }
    rest = np.split(
        np.arange(N_CURVED, sum(counts.values())),
        np.cumsum([count - (index < N_CURVED) for index, count in enumerate(counts.values())]),
    )
    return {
        name: np.r_[np.arange(N_CURVED)[index : index + 1], rest[index]] for index, name in enumerate(counts)
    }


def to_params(position: Float[Array, " dim"], layout: Layout) -> tuple[dict[str, Array], Float[Array, ""]]:
    """Return the named parameters and the log Jacobian."""
    parts, size = {name: position[index] for name, index in places(layout).items()}, layout.size
    is_lower = np.tri(size, k=-1, dtype=bool)
    partial = _spread(jnp.tanh(parts["shock_corr"]), is_lower)
    left = jnp.sqrt(1 - partial**2)
    lengths = [jnp.ones(size)]
    for column in range(size - 1):
        lengths.append(lengths[-1] * left[:, column])
    root = (partial + np.eye(size)) * jnp.stack(lengths, axis=1)
    lower = matmul(root, root.T) * is_lower
    params = {
        "transition": _spread(parts["transition"], layout.is_free),
        "kappa": jnp.exp(parts["kappa"][0]),
        "lambda0": parts["lambda0"],
        "shock_sd": jnp.exp(parts["shock_sd"]),
        "shock_corr": lower + lower.T + np.eye(size),
        "sigma_e": jnp.exp(parts["sigma_e"]),
    }
    from_correlations = jnp.sum((size - np.arange(size)) * jnp.log(left))  # Lewandowski and others (2009)
    return params, parts["kappa"][0] + parts["shock_sd"].sum() + parts["sigma_e"].sum() + from_correlations


def from_params(params: Mapping[str, np.ndarray], layout: Layout) -> np.ndarray:
    """Undo `to_params`."""
    root, is_lower = np.linalg.cholesky(params["shock_corr"]), np.tri(layout.size, k=-1, dtype=bool)
    used = np.cumsum(root**2, axis=1) - root**2
    parts = {name: np.log(params[name]) for name in ("kappa", "shock_sd", "sigma_e")} | {
        "transition": params["transition"][layout.is_free],
        "lambda0": params["lambda0"],
        "shock_corr": np.arctanh(root[is_lower] / np.sqrt(1 - used[is_lower])),
    }
    where = places(layout)
    position = np.empty(sum(map(len, where.values())))
    for name, index in where.items():
        position[index] = parts[name]
    return position


def log_correlation_volume(size: int) -> float:
    """Return the log volume of the correlation matrices, which makes a uniform prior on them proper."""
    shapes = (size - np.tril_indices(size, -1)[1]) / 2
    return float(np.sum((2 * shapes - 1) * np.log(2) + betaln(shapes, shapes)))


def _spread(values: Array, is_free: np.ndarray) -> Array:
    return values[np.maximum(np.cumsum(is_free) - 1, 0).reshape(is_free.shape)] * is_free
