"""The surveys' likelihood, from moments that are computed once.

The model's value for a row is the mean of A + B E[X] over some horizons, so it is linear in (1, X) on the
row's date. Rows with the same maturity and horizons form a group, which is then a regression on (1, X). As
with the yields, a draw costs the same for any number of rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import AffineModel, ShortRate, yield_loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.kernels.regression import Regression
from dtsm_jax.models.jsz.macro.equations import widened
from dtsm_jax.support.arrays import Numeric


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Spans:
    """Runs of horizons for one maturity each, in the model's periods, and their shares in each group."""

    maturities: tuple[int, ...]
    firsts: tuple[int, ...]
    counts: tuple[int, ...]
    shares: tuple[tuple[float, ...], ...]
    periods_per_year: int

    def loadings(self, short_rate: ShortRate, q: VAR, sigma: Array) -> Float[Array, "span regressor"]:
        """Return (A, B) of each span's yield."""
        yields = yield_loadings(short_rate, q, sigma, self.maturities, self.periods_per_year)
        return jnp.column_stack(yields)

    def expected(self, loadings: Array, dynamics: VAR) -> Float[Array, "group regressor"]:
        """Return each group's coefficients on (1, X), given the P dynamics.

        With F the matrix that takes (1, X) one period on, that is (A, B) F^first (I + F + ...) / count. Both
        powers come from repeated squaring, along the binary digits of the horizons.
        """
        count, size = len(loadings), 1 + len(dynamics.intercept)
        step, loadings = (
            jnp.concatenate([np.eye(1, size), jnp.column_stack(dynamics)]),
            widened(loadings, size),
        )

        def add_block(
            state: tuple[Array, Array, Array], has_digit: Numeric
        ) -> tuple[tuple[Array, Array, Array], None]:
            power, block, total = state
            later = times(jnp.concatenate(state), power)
            total = jnp.where(has_digit, block + later[size + count :], total)
            return (later[:size], block + later[size : size + count], total), None

        def delay(state: tuple[Array, Array], has_digit: Numeric) -> tuple[tuple[Array, Array], None]:
            later = times(jnp.concatenate(state), state[0])
            return (later[:size], jnp.where(has_digit, later[size:], state[1])), None

        total = jax.lax.scan(add_block, (step, loadings, 0 * loadings), digits(self.counts))[0][2]
        total = jax.lax.scan(delay, (step, total), digits(self.firsts))[0][1]
        return times(np.array(self.shares) / self.counts, total)

    def coefficients(self, model: AffineModel) -> Float[Array, "group regressor"]:
        """Return the same for one draw."""
        return self.expected(self.loadings(model.short_rate, model.q, model.sigma), model.p)


class Errors(NamedTuple):
    """The surveys' log-likelihood, as `peak` less half the squared `residuals`, plus a `correction`."""

    residuals: Callable[[AffineModel], Array]
    correction: Callable[[AffineModel], Array]
    peak: float

    def log_likelihood(self, model: AffineModel) -> Float[Array, ""]:
        """Return the log density of all rows."""
        return self.peak - jnp.sum(self.residuals(model) ** 2) / 2 + self.correction(model)


class Term(NamedTuple):
    """Each group's regression, reduced by QR to as many rows as it has regressors."""

    spans: Spans
    roots: Float[np.ndarray, "group regressor regressor"]
    targets: Float[np.ndarray, "group regressor"]
    peak: float
    """The log-likelihood if every group had its least-squares coefficients."""

    def errors(self, short_rate: ShortRate, q: VAR, sigma: Array, path: object = None) -> Errors:
        """Return the errors as functions of the P dynamics."""
        loadings = self.spans.loadings(short_rate, q, sigma)

        def residuals(model: AffineModel) -> Array:
            coefficients = self.spans.expected(loadings, model.p)
            return (jnp.sum(self.roots * coefficients[:, None], axis=-1) - self.targets).ravel()

        return Errors(residuals, lambda model: jnp.zeros(()), self.peak)


class Tangent(NamedTuple):
    """Residuals that are linear in some coefficients."""

    intercept: Float[Array, " residual"]
    slope: Float[Array, "residual coefficient"]

    def at(self, coefficients: Array) -> Float[Array, " residual"]:
        """Return the residuals."""
        return self.intercept + self.slope @ coefficients

    def shifted(self, offset: Array) -> "Tangent":
        """Return the tangent in coefficients that are less by an offset."""
        return Tangent(self.at(offset), self.slope)

    def flattened(self, share: float) -> "Tangent":
        """Return the tangent scaled down, so that it claims to know less."""
        return Tangent(share * self.intercept, share * self.slope)

    def added_to(self, regression: Regression) -> Regression:
        """Return a regression with these residuals as further observations."""
        precision, score = regression
        return Regression(precision + self.slope.T @ self.slope, score - self.intercept @ self.slope)


def linearised(residuals: Callable[[Array], Array], point: Array) -> Tangent:
    """Return some residuals to first order around a point."""

    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(residuals, (point,), (direction,))

    value, slope = jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(point)))
    return Tangent(value - slope @ point, slope)


def times(left: Numeric, right: Numeric) -> Array:
    """Multiply with derivatives that are spelled out too, since a batch needs them for every draw."""
    terms = [left[:, k, None] * right[k] for k in range(len(right))]
    return jnp.asarray(sum(terms[1:], terms[0]))


def digits(numbers: tuple[int, ...]) -> np.ndarray:
    """Return the binary digits, by place from the lowest and then by number."""
    places = np.arange(max(max(numbers).bit_length(), 1))
    return (np.array(numbers) >> places[:, None] & 1 == 1)[..., None]
