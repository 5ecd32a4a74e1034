"""The posterior with surveys, a bound or macro factors, at one position.

The position fixes φ, Σ, k_inf and the covariance of any macro shocks. The path of the state is then known,
bound or not. What is left is a Gaussian regression in the *coefficients*: λ, and then the scores of any macro
equations. Surveys add a term in those that is not Gaussian.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from dtsm_jax.affine.bonds import AffineModel, ShortRate
from dtsm_jax.affine.bound import forward_loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.core import risk_prices
from dtsm_jax.kernels.regression import Regression
from dtsm_jax.models.jsz.bound.floor import Floor
from dtsm_jax.models.jsz.macro import equations
from dtsm_jax.models.jsz.posterior import Point, Posterior
from dtsm_jax.models.jsz.surveys.bounded import BoundedTerm
from dtsm_jax.models.jsz.surveys.term import Errors, Tangent, Term
from dtsm_jax.support.arrays import Scalar
from dtsm_jax.support.small import matmul

FLAT_VARIANCE = 1e12


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Models:
    """Whether the draws have restrictions of their own. Each answer is compiled separately."""

    are_several: bool


class Parts(NamedTuple):
    """The data and the prior, passed to compiled code as one argument."""

    posterior: Posterior
    """Under a bound its moments are of the shadow yields at a typical draw, and serve only as coordinates."""
    floor: Floor | None = None
    surveys: Term | BoundedTerm | None = None
    tangent: Tangent | None = None
    """The surveys' linearisation at a typical draw."""
    models: Models = Models(True)
    is_given: np.bool_ = np.False_
    """Whether the noise starts with coefficients to be weighed, and not with the means to draw them."""

    @property
    def n_coefficients(self) -> int:
        """How many risk prices and coefficients of macro equations there are."""
        moments = self.posterior.moments
        return moments.coefficients.size + moments.n_macro * (len(moments.root) - moments.n_macro)


class Slice(NamedTuple):
    """What follows from a position."""

    point: Point
    k_inf: Float[Array, ""]
    k_sd: Float[Array, ""]
    pricing: tuple[ShortRate, VAR]
    regression: Regression
    """In λ alone."""
    at_zero: Float[Array, ""]
    """The P-likelihood of the factors at λ = 0."""
    log_jacobian: Scalar
    """Turns that into a density of the yields' portfolios."""
    log_prior: Scalar
    """The term of a bound's `Limit`."""
    macro: equations.Fitted | None
    errors: Errors | None

    @classmethod
    def at(cls, parts: Parts, position: Float[Array, " dim"]) -> "Slice":
        """Return the slice. The coordinates of any macro shocks follow those of `Point`."""
        usual = parts.posterior.moments
        n_own = len(position) - usual.n_macro * (usual.n_macro + 1) // 2
        point = Point.at(parts.posterior, position[:n_own])
        k_sd = (point.k_precision + 1) ** -0.5
        return cls.of(parts, point, point.section.k_best + k_sd * position[n_own - 1], k_sd, position[n_own:])

    @classmethod
    def of(cls, parts: Parts, point: Point, k_inf: Array, k_sd: Array, for_macro: Array) -> "Slice":
        """Return the slice at a point and a value of k_inf."""
        usual, pricing = parts.posterior.moments, point.section.pricing(k_inf)
        path, log_jacobian, log_prior = None, jnp.zeros(()), jnp.zeros(())
        if parts.floor and (limit := parts.posterior.prior.limit):
            forwards = forward_loadings(
                *pricing, point.sigma, max(parts.floor.periods), usual.periods_per_year
            )
            path, log_prior = (
                parts.floor.path(forwards, usual.weights),
                limit.log_prior(limit.gauge(forwards, point.sigma, usual.periods_per_year)),
            )
            point, log_jacobian = point.given(path.root, path.sum_of_squares), path.log_jacobian
        moments, macro, errors = point.posterior.moments, None, None
        if usual.n_macro:
            macro = equations.fitted(moments.root, moments.n_dates - 1, for_macro, usual.macro_sigma)
        if parts.surveys:
            errors = parts.surveys.errors(*pricing, point.sigma, path)
        regression, at_zero = point.section.price_regression(k_inf, moments)
        return cls(point, k_inf, k_sd, pricing, regression, at_zero, log_jacobian, log_prior, macro, errors)

    @property
    def n_scores(self) -> int:
        """How many of the coefficients belong to macro equations."""
        return self.macro.best.coefficients.size if self.macro else 0

    @property
    def offset(self) -> Float[Array, " coefficient"]:
        """What turns λ into μ and Φ, which surveys depend on much more than on the position."""
        return equations.widened(
            risk_prices.join(*self.pricing[1]), len(self.regression.score) + self.n_scores
        )

    def stacked(self) -> Regression:
        """Return the regression in all the coefficients."""
        precision, score = self.regression
        return Regression(
            block_diag(precision, jnp.eye(self.n_scores)),
            equations.widened(score, len(score) + self.n_scores),
        )

    def variances(self, included: Bool[Array, " element"]) -> Float[Array, " coefficient"]:
        """Return their prior variances. The scores' prior is flat."""
        own = self.point.posterior.prior.variances(included)
        return jnp.concatenate([own, jnp.full(self.n_scores, FLAT_VARIANCE)])

    def blurred(self, noise: Float[Array, " coefficient"]) -> Float[Array, " coefficient"]:
        """Turn standard normals into noise whose covariance is the stacked regression's precision."""
        sigma, moments, size = self.point.sigma, self.point.posterior.moments, len(self.regression.score)
        whitening = matmul(self.point.section.shock_precision, sigma)
        root = moments.root[: len(moments.gram), : len(moments.gram)]
        own = matmul(matmul(whitening, noise[:size].reshape(len(sigma), -1)), root.T).T.ravel()
        return jnp.concatenate([own, noise[size:]])

    def equations(self, coefficients: Float[Array, " coefficient"]) -> equations.Equations | None:
        """Return any macro equations."""
        return self.macro.at(coefficients[-self.n_scores :]) if self.macro else None

    def params(self, coefficients: Float[Array, " coefficient"]) -> dict[str, Array]:
        """Return every parameter but σ_e, under the posterior's names."""
        point, macro = self.point, self.equations(coefficients)
        lambda0, lambda1 = risk_prices.split(coefficients[: len(self.regression.score)], len(point.sigma))
        own = {"k_inf": self.k_inf, "phi_q": point.phi_q, "sigma": point.sigma}
        own |= {"lambda0": lambda0, "lambda1": lambda1}
        return own | {name: jnp.asarray(each) for name, each in (macro.named() if macro else {}).items()}

    def model(self, coefficients: Float[Array, " coefficient"]) -> AffineModel:
        """Return the common record."""
        return equations.whole_model(*self.pricing, self.params(coefficients))

    def residuals(self, coefficients: Float[Array, " coefficient"]) -> Float[Array, " residual"]:
        """Return the surveys' standardised errors."""
        assert self.errors
        return self.errors.residuals(self.model(coefficients))
