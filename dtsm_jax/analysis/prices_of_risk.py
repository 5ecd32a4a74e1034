"""The price of each shock's risk: how far the P drift stands from the Q drift, in units of that shock."""

import numpy as np

from dtsm_jax.affine.bonds import AffineModel, Loadings


def price_loadings(model: AffineModel) -> Loadings:
    """Return λ and Φ of λ_t = λ + Φ x_t, by draw and shock (Chib and Kang 2016, equations 2.7 and 2.10)."""
    drift = np.asarray(model.p.intercept - model.q.intercept)
    return Loadings(
        np.linalg.solve(model.sigma, drift[..., None])[..., 0],
        np.linalg.solve(model.sigma, model.p.transition - model.q.transition),
    )
