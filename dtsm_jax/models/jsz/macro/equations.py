"""The macro series' own equations (Joslin, Priebsch and Singleton 2014).

With the state Z = (X, M), they are M' = c + F Z + D X' + u. Given the path of X that is a plain regression,
with a flat prior on (c, F, D) and Jeffreys' on the covariance of u. No bond depends on u, so it has no price.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import AffineModel, ShortRate
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.small import lower_inverse, matmul

DIMS = {
    "macro_intercept": ("macro",),
    "macro_lagged": ("macro", "driver"),
    "macro_impact": ("macro", "factor"),
    "macro_sigma": ("macro", "macro_shock"),
}
"""The posterior's names for c, F, D and the Cholesky factor of u's covariance."""


class Equations(NamedTuple):
    """One draw of them, or many."""

    coefficients: Float[Numeric, "macro regressor"]
    sigma: Float[Numeric, "macro macro"]

    @classmethod
    def among(cls, params: Mapping[str, Numeric]) -> "Equations | None":
        """Return the equations in some parameters, if they have any."""
        if "macro_sigma" not in params:
            return None
        intercept, lagged, impact, sigma = (params[name] for name in DIMS)
        xp = np if all(isinstance(each, np.ndarray) for each in (intercept, lagged, impact)) else jnp
        return cls(xp.concatenate([intercept[..., None], lagged, impact], axis=-1), sigma)

    def named(self) -> dict[str, Numeric]:
        """Undo `among`."""
        n_macro, n_regressors = self.coefficients.shape[-2:]
        end = 1 + (n_regressors - 1 + n_macro) // 2
        parts = self.coefficients[..., 0], self.coefficients[..., 1:end], self.coefficients[..., end:]
        return dict(zip(DIMS, (*parts, self.sigma), strict=True))

    def joined(self, model: AffineModel) -> AffineModel:
        """Return the record of the whole state, from one whose dynamics have the rows of X alone."""
        size, n_macro = len(model.sigma), len(self.sigma)
        own, impact = self.coefficients[:, :-size], self.coefficients[:, -size:]

        def stacked(dynamics: VAR) -> VAR:
            upper = widened(jnp.column_stack(dynamics), own.shape[1])
            both = jnp.concatenate([upper, own + matmul(impact, upper)])
            return VAR(both[:, 0], both[:, 1:])

        below = jnp.concatenate([matmul(impact, model.sigma), self.sigma], axis=1)
        sigma = jnp.concatenate([widened(model.sigma, size + n_macro), below])
        short_rate = ShortRate(model.short_rate.intercept, widened(model.short_rate.slope, size + n_macro))
        return AffineModel(short_rate, stacked(model.q), stacked(model.p), sigma)


def log_jeffreys(sigma: Numeric) -> Float[Array, ""]:
    """Return Jeffreys' density for a covariance as one of its Cholesky factor's entries, up to a constant."""
    return -jnp.sum(np.arange(1, len(sigma) + 1) * jnp.log(jnp.diag(sigma)))


class Fitted(NamedTuple):
    """The regression's posterior given the covariance of u, as a map from standard normal scores."""

    best: Equations
    root: Float[Array, "regressor regressor"]
    """The lower root of the regressors' cross-product."""
    log_likelihood: Float[Array, ""]
    """At the least-squares coefficients."""
    log_marginal: Float[Array, ""]
    """The log density of the series and the covariance's coordinates, with no coefficients left in it."""

    def at(self, scores: Float[Array, " score"]) -> Equations:
        """Return the equations so many standard errors from least squares."""
        coefficients, sigma = self.best
        moves = matmul(matmul(sigma, scores.reshape(coefficients.shape)), lower_inverse(self.root))
        return Equations(coefficients + moves, sigma)

    def scores(self, coefficients: Float[Array, " score"]) -> Float[Array, " score"]:
        """Undo `at`."""
        moves = coefficients.reshape(self.best.coefficients.shape) - self.best.coefficients
        return matmul(matmul(lower_inverse(self.best.sigma), moves), self.root).ravel()


def fitted(root: Numeric, n_transitions: Scalar, position: Array, reference: Numeric) -> Fitted:
    """Return the regression, given the root of the cross-product of (1, Z, X', M').

    `position` holds the coordinates of the covariance's Cholesky factor, against `reference`.
    """
    size = len(reference)
    sigma, log_jacobian = to_sigma(position, reference)
    regressors = jnp.asarray(root)[:-size, :-size]
    best = Equations(matmul(root[-size:, :-size], lower_inverse(regressors)), sigma)
    log_scale = size * LOG_TWO_PI / 2 + jnp.sum(jnp.log(jnp.diag(sigma)))
    peak = -n_transitions * log_scale - jnp.sum(matmul(lower_inverse(sigma), root[-size:, -size:]) ** 2) / 2
    log_volume = len(regressors) * log_scale - size * jnp.sum(jnp.log(jnp.diag(regressors)))
    return Fitted(best, regressors, peak, peak + log_volume + log_jeffreys(sigma) + log_jacobian)


def widened(values: Numeric, width: int) -> Array:
    """Return loadings on X as loadings on the whole state, with zeros for the macro series."""
    return jnp.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, width - values.shape[-1])])


def whole_model(short_rate: ShortRate, q: VAR, params: Mapping[str, Array]) -> AffineModel:
    """Return the common record of one draw, given its pricing of bonds."""
    transition = widened(q.transition, params["lambda1"].shape[1]) + params["lambda1"]
    model = AffineModel(short_rate, q, VAR(q.intercept + params["lambda0"], transition), params["sigma"])
    equations = Equations.among(params)
    return equations.joined(model) if equations else model


def pricing_part(model: AffineModel, size: int) -> tuple[ShortRate, VAR, Array]:
    """Return the short rate, the Q dynamics and the shocks of the first factors, which alone price bonds."""
    (intercept, slope), q = model.short_rate, model.q
    own = VAR(q.intercept[:size], q.transition[:size, :size])
    return ShortRate(intercept, slope[:size]), own, model.sigma[:size, :size]
