"""The JSZ likelihood (Bauer 2015, section 2.3), from moments that are computed once.

Both halves are regressions: of the yields on the factors (Q), and of the factors on their lags (P). Each sum
of squares is its least-squares minimum plus a distance from the least-squares coefficients. So a draw costs
the same for any number of dates, and no large terms cancel.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from dtsm_jax.affine.bonds import AffineModel, ShortRate
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.affine.jsz import jsz_geometry, jsz_intercepts
from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.core import risk_prices
from dtsm_jax.kernels.regression import Conditional, Regression, conditional_by_rows
from dtsm_jax.models.jsz.macro.equations import whole_model, widened
from dtsm_jax.support import small
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.rows import USUAL_LANES
from dtsm_jax.support.small import lower_inverse, matmul, matvec

_WIDTH = 20


class Moments(NamedTuple):
    """All that the likelihood needs to know of the data."""

    weights: Float[np.ndarray, "factor maturity"]
    periods: Int[np.ndarray, " maturity"]
    periods_per_year: Scalar
    n_dates: Scalar
    mean_yields: Float[Numeric, " maturity"]
    mean_factors: Float[Numeric, " factor"]
    factor_root: Float[Numeric, "factor factor"]
    """A square root of the demeaned factors' cross-product."""
    yield_slopes: Float[Numeric, "factor maturity"]
    least_squares: Scalar
    """The sum of squared residuals of the yields on a constant and the factors."""
    gram: Float[Numeric, "regressor regressor"]
    """ZZ', for the regressors Z: a constant, and the lags of the factors and of any macro series."""
    coefficients: Float[Numeric, "factor regressor"]
    """The least-squares estimate of (μ, Φ)."""
    sigma: Float[Numeric, "factor factor"]
    """The Cholesky factor of the least-squares residuals' covariance."""
    log_volume: Scalar
    """½ log det WW', which turns a density of factors into one of yields. Zero for orthonormal weights."""
    root: Float[Numeric, "column column"]
    """The lower root of the cross-product of Z and the next date's factors and macro series."""

    @property
    def n_macro(self) -> int:
        """The number of macro series."""
        return len(self.gram) - len(self.sigma) - 1

    @property
    def macro_sigma(self) -> Float[Numeric, "macro macro"]:
        """The same as `sigma`, for the macro series given the factors."""
        first = len(self.root) - self.n_macro
        return self.root[first:, first:] / (self.n_dates - 1) ** 0.5

    def with_root(self, root: Float[Array, "column column"]) -> "Moments":
        """Return the moments with the P-regression of another path of the factors."""
        regressors, own = slice(len(self.gram)), slice(len(self.gram), len(self.gram) + len(self.sigma))
        return self._replace(
            gram=matmul(root[regressors, regressors], root[regressors, regressors].T),
            coefficients=matmul(root[own, regressors], lower_inverse(root[regressors, regressors])),
            sigma=root[own, own] / jnp.sqrt(self.n_dates - 1),
            root=root,
        )

    @property
    def n_errors(self) -> Scalar:
        """The number of independent measurement errors, T (J − N)."""
        return self.n_dates * ((self.periods > 0).sum() - len(self.weights))

    @property
    def lanes(self) -> int:
        """How many draws a CPU takes at a time. Only the shapes that tests cover go in one piece."""
        return 1 if len(self.periods) <= _WIDTH and not self.n_macro else USUAL_LANES

    def padded(self) -> "Moments":
        """Return the moments with empty maturities at the end, so that most panels share compiled code."""

        def pad(name: str) -> np.ndarray:
            values = getattr(self, name)
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -len(self.periods) % _WIDTH)])

        return self._replace(
            weights=pad("weights"),
            periods=pad("periods"),
            mean_yields=pad("mean_yields"),
            yield_slopes=pad("yield_slopes"),
        )


def compute_moments(
    yields: np.ndarray,
    weights: np.ndarray,
    periods: np.ndarray,
    periods_per_year: int,
    last_share: float = 1.0,
    macro: np.ndarray | None = None,
) -> Moments:
    """Return the moments of a complete table of yields, and of any macro series.

    The last date's likelihood has the power `last_share`.
    """
    shares = np.r_[np.ones(len(yields) - 1), last_share]
    factors, roots = yields @ weights.T, np.sqrt(shares)[:, None]
    mean_yields = shares @ yields / shares.sum()
    centred_yields = roots * (yields - mean_yields)
    centred = centred_yields @ weights.T
    slopes = np.linalg.lstsq(centred, centred_yields)[0]
    states = factors if macro is None else np.column_stack([factors, macro])
    lagged = roots[1:] * np.column_stack([np.ones(len(states) - 1), states[:-1]])
    following, upper = (roots * factors)[1:], np.linalg.qr(np.c_[lagged, (roots * states)[1:]], mode="r")
    coefficients = np.linalg.lstsq(lagged, following)[0]
    shocks = following - lagged @ coefficients
    return Moments(
        weights=weights,
        periods=np.asarray(periods, dtype=np.int64),
        periods_per_year=np.float64(periods_per_year),
        n_dates=shares.sum(),
        mean_yields=mean_yields,
        mean_factors=weights @ mean_yields,
        factor_root=np.transpose(np.linalg.qr(centred, mode="r")),
        yield_slopes=slopes,
        least_squares=np.sum((centred_yields - centred @ slopes) ** 2),
        gram=lagged.T @ lagged,
        coefficients=coefficients.T,
        sigma=np.linalg.cholesky(shocks.T @ shocks / (shares.sum() - 1)),
        log_volume=np.linalg.slogdet(weights @ weights.T)[1] / 2,
        root=np.transpose(upper) * np.sign(np.diag(upper)),
    )


class Section(NamedTuple):
    """The likelihood at given φ and Σ. In what is left, k_inf and λ, both halves are quadratic."""

    k_best: Float[Array, ""]
    k_curvature: Float[Array, ""]
    least_squares: Float[Array, ""]
    q_at_zero: VAR
    q_per_k: Float[Array, " factor"]
    short_rate_at_zero: ShortRate
    short_rate_per_k: Float[Array, ""]
    shock_precision: Float[Array, "factor factor"]
    best_log_likelihood: Float[Array, ""]
    """The P-likelihood with every risk price at its least-squares value."""

    def sum_of_squares(self, k_inf: Array) -> Float[Array, ""]:
        """Return the sum of squared measurement errors."""
        return self.least_squares + self.k_curvature * (k_inf - self.k_best) ** 2

    def pricing(self, k_inf: Array) -> tuple[ShortRate, VAR]:
        """Return the short rate and the Q dynamics."""
        rate, q = self.short_rate_at_zero, self.q_at_zero
        return (
            ShortRate(rate.intercept + k_inf * self.short_rate_per_k, rate.slope),
            VAR(q.intercept + k_inf * self.q_per_k, q.transition),
        )

    def best_prices(self, k_inf: Array, moments: Moments) -> Float[Array, "factor regressor"]:
        """Return the least-squares estimate of (λ₀, λ₁)."""
        return jnp.asarray(moments.coefficients) - widened(
            jnp.column_stack(self.pricing(k_inf)[1]), len(moments.gram)
        )

    def price_regression(self, k_inf: Array, moments: Moments) -> tuple[Regression, Float[Array, ""]]:
        """Return the P-likelihood as a regression in λ (Bauer 2016, C.1), and its value at λ = 0."""
        best = self.best_prices(k_inf, moments)
        score = matmul(matmul(self.shock_precision, best), moments.gram)
        regression = Regression(jnp.kron(moments.gram, self.shock_precision), score.T.ravel())
        return regression, self.best_log_likelihood - jnp.sum(score * best) / 2

    def capped(self, p_likelihood: Array) -> Float[Array, ""]:
        """Return a P-likelihood, cut to its least-squares peak.

        Only rounding can exceed that, but it does so by far where roots are too fast for the yields to show.
        """
        return jnp.minimum(p_likelihood, self.best_log_likelihood)

    def p_transition(self, prices: Float[Array, " element"]) -> Float[Array, "factor factor"]:
        """Return Φ = Φ^Q + λ₁."""
        return self.q_at_zero.transition + risk_prices.split(prices)[1]


def section(
    phi_q: Float[Array, " factor"], sigma: Float[Array, "factor factor"], moments: Moments
) -> Section:
    """Return the likelihood at given roots and shock loadings."""
    geometry = jsz_geometry(phi_q, moments.weights, moments.periods)
    at_zero, per_k = jsz_intercepts(
        geometry, sigma, moments.weights, moments.periods, moments.periods_per_year
    )

    mean_error = moments.mean_yields - at_zero.yields - matvec(geometry.slope.T, moments.mean_factors)
    k_best = jnp.sum(mean_error * per_k.yields) / jnp.sum(per_k.yields**2)
    from_means = moments.n_dates * jnp.sum((mean_error - k_best * per_k.yields) ** 2)
    from_slopes = jnp.sum(matmul(moments.factor_root.T, moments.yield_slopes - geometry.slope) ** 2)

    inverse = lower_inverse(sigma)
    return Section(
        k_best=k_best,
        k_curvature=jnp.sum(per_k.yields**2) * moments.n_dates,
        least_squares=moments.least_squares + from_means + from_slopes,
        q_at_zero=VAR(at_zero.dynamics, geometry.transition),
        q_per_k=per_k.dynamics,
        short_rate_at_zero=ShortRate(at_zero.short_rate, geometry.inverse[0]),
        short_rate_per_k=per_k.short_rate,
        shock_precision=matmul(inverse.T, inverse),
        best_log_likelihood=best_p_likelihood(sigma, moments),
    )


def best_p_likelihood(sigma: Float[Array, "factor factor"], moments: Moments) -> Float[Array, ""]:
    """Return the P-likelihood with every risk price at its least-squares value."""
    per_transition = (
        moments.log_volume
        - jnp.log(jnp.prod(jnp.diag(sigma)))
        - (len(sigma) * LOG_TWO_PI + jnp.sum(matmul(lower_inverse(sigma), moments.sigma) ** 2)) / 2
    )
    return (moments.n_dates - 1) * per_transition


class Profile(NamedTuple):
    """The P-likelihood with λ integrated out: a parabola in the move of k_inf away from `k_best`."""

    value: Float[Array, ""]
    slope: Float[Array, ""]
    curvature: Float[Array, ""]
    prices: Conditional
    prices_per_k: Float[Array, " element"]

    def at(self, move: Array) -> tuple[Float[Array, ""], Conditional]:
        """Return the parabola's height, and the conditional posterior of λ."""
        prices = self.prices._replace(whitened_mean=self.prices.whitened_mean + move * self.prices_per_k)
        return self.value + move * (self.slope - self.curvature * move / 2), prices


def profile(
    at: Section, prior_variance: Float[Array, " element"], included: Bool[Array, " element"], moments: Moments
) -> Profile:
    """Integrate the free risk prices out of the P-likelihood."""
    regression, at_zero = at.price_regression(at.k_best, moments)
    score_per_k = -jnp.kron(moments.gram[0], matvec(at.shock_precision, at.q_per_k))
    size, count = len(at.q_per_k), len(included)

    # The precision is a Kronecker product, of which most models need only a few rows.
    by_regressor = widened(jnp.repeat(moments.gram, size, axis=1), count + 2)
    by_shock, (first, second) = (
        widened(jnp.tile(at.shock_precision, len(moments.gram)), count + 2),
        np.eye(count + 2)[-2:],
    )

    def row(j: Array) -> Array:
        own = small.at(by_regressor, jax.lax.div(j, size)) * small.at(by_shock, jax.lax.rem(j, size))
        return own + first * small.at(regression.score, j) + second * small.at(score_per_k, j)

    prices = conditional_by_rows(row, (count, 2), prior_variance, included)
    whitened, per_k = prices.whitened_mean.T
    return Profile(
        value=at_zero + prices.log_shrinkage + jnp.sum(whitened**2) / 2,
        slope=jnp.sum(regression.score[:size] * at.q_per_k) + jnp.sum(whitened * per_k),
        curvature=jnp.maximum(-jnp.sum(score_per_k[:size] * at.q_per_k) - jnp.sum(per_k**2), 0.0),
        prices=prices._replace(whitened_mean=whitened),
        prices_per_k=per_k,
    )


def log_likelihood(
    at: Section, k_inf: Array, prices: Array, error_variance: Array, moments: Moments
) -> Array:
    """Return the log density of the yields, given the factors on the first date."""
    regression, at_zero = at.price_regression(k_inf, moments)
    errors = (
        moments.n_errors * (LOG_TWO_PI + jnp.log(error_variance)) + at.sum_of_squares(k_inf) / error_variance
    )
    return at.capped(at_zero + regression.log_likelihood(prices)) - errors / 2


def affine_model(params: dict[str, Array], moments: Moments) -> AffineModel:
    """Return the common record of one draw."""
    return whole_model(*section(params["phi_q"], params["sigma"], moments).pricing(params["k_inf"]), params)
