"""The mathematics of Gaussian affine models, as pure JAX functions of one draw. Batch them with `vmap`.

Rates and factors are in percent per year, and time is counted in periods. Float64 must be on.
"""

from dtsm_jax.affine.bonds import AffineModel, Loadings, ShortRate, bond_loadings, yield_loadings
from dtsm_jax.affine.bound import Forwards, bounded_forwards, bounded_yields, forward_loadings
from dtsm_jax.affine.dynamics import VAR, expected_path, is_stationary, simulate_path
from dtsm_jax.affine.jsz import jsz_pricing
from dtsm_jax.affine.kalman import (
    Gaussian,
    StateSpace,
    kalman_filter,
    kalman_smoother,
    sample_states,
    stationary_state,
)
from dtsm_jax.affine.shadow import shadow_factors

__all__ = [
    "VAR",
    "AffineModel",
    "Forwards",
    "Gaussian",
    "Loadings",
    "ShortRate",
    "StateSpace",
    "bond_loadings",
    "bounded_forwards",
    "bounded_yields",
    "expected_path",
    "forward_loadings",
    "is_stationary",
    "jsz_pricing",
    "kalman_filter",
    "kalman_smoother",
    "sample_states",
    "shadow_factors",
    "simulate_path",
    "stationary_state",
    "yield_loadings",
]
