"""The surveys' likelihood, from moments that are computed once.

The model's value for a row is the mean of A + B E[X] over some horizons, so it is linear in (1, X) on the
row's date. Rows with the same maturity and horizons form a group, which is then a regression on (1, X). As
with the yields, a draw costs the same for any number of rows.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import AffineModel, ShortRate, yield_loadings
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.core import risk_prices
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

    def expected(
        self, loadings: Array, dynamics: Float[Array, " element"]
    ) -> Float[Array, "group regressor"]:
        """Return each group's coefficients on (1, X), given μ and Φ column by column.

        With F the matrix that takes (1, X) one period on, that is (A, B) F^first (I + F + ...) / count. Both
        powers come from repeated squaring, along the binary digits of the horizons.
        """
        count, size = loadings.shape
        step = jnp.concatenate([np.eye(1, size), dynamics.reshape(size, size - 1).T])

        def add_block(
            state: tuple[Array, Array, Array], has_digit: Numeric
        ) -> tuple[tuple[Array, Array, Array], None]:
            power, block, total = state
            later = _times(jnp.concatenate(state), power)
            total = jnp.where(has_digit, block + later[size + count :], total)
            return (later[:size], block + later[size : size + count], total), None

        def delay(state: tuple[Array, Array], has_digit: Numeric) -> tuple[tuple[Array, Array], None]:
            later = _times(jnp.concatenate(state), state[0])
            return (later[:size], jnp.where(has_digit, later[size:], state[1])), None

        total = jax.lax.scan(add_block, (step, loadings, 0 * loadings), _digits(self.counts))[0][2]
        total = jax.lax.scan(delay, (step, total), _digits(self.firsts))[0][1]
        return _times(np.array(self.shares) / self.counts, total)

    def coefficients(self, model: AffineModel) -> Float[Array, "group regressor"]:
        """Return the same for one draw."""
        return self.expected(
            self.loadings(model.short_rate, model.q, model.sigma), risk_prices.join(*model.p)
        )


class Term(NamedTuple):
    """Each group's regression, reduced by QR to as many rows as it has regressors."""

    spans: Spans
    roots: Float[np.ndarray, "group regressor regressor"]
    targets: Float[np.ndarray, "group regressor"]
    peak: float
    """The log-likelihood if every group had its least-squares coefficients."""

    def residuals(self, loadings: Array, dynamics: Array) -> Float[Array, " residual"]:
        """Return errors whose half sum of squares is the log-likelihood's distance from `peak`."""
        coefficients = self.spans.expected(loadings, dynamics)
        return (jnp.sum(self.roots * coefficients[:, None], axis=-1) - self.targets).ravel()

    def linearised(self, loadings: Array, dynamics: Array) -> "Tangent":
        """Return the residuals to first order in μ and Φ."""

        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda each: self.residuals(loadings, each), (dynamics,), (direction,))

        value, slope = jax.vmap(along, out_axes=(None, -1))(jnp.eye(len(dynamics)))
        return Tangent(value - slope @ dynamics, slope)

    def log_likelihood(self, model: AffineModel) -> Float[Array, ""]:
        """Return the log density of all rows."""
        loadings = self.spans.loadings(model.short_rate, model.q, model.sigma)
        return self.peak - jnp.sum(self.residuals(loadings, risk_prices.join(*model.p)) ** 2) / 2


class Tangent(NamedTuple):
    """Residuals that are linear in some coefficients."""

    intercept: Float[Array, " residual"]
    slope: Float[Array, "residual element"]

    def at(self, coefficients: Array) -> Float[Array, " residual"]:
        """Return the residuals."""
        return self.intercept + self.slope @ coefficients

    def of_prices(self, q_dynamics: Array, flattening: float) -> "Tangent":
        """Turn a tangent in μ and Φ into one in λ, and scale it down so that it claims to know less."""
        return Tangent(flattening * self.at(q_dynamics), flattening * self.slope)


def _times(left: Array | np.ndarray, right: Array) -> Array:
    """Multiply with derivatives that are spelled out too, since a batch needs them for every draw."""
    return sum((left[:, k, None] * right[k] for k in range(1, len(right))), left[:, 0, None] * right[0])


def _digits(numbers: tuple[int, ...]) -> np.ndarray:
    """Return the binary digits, by place from the lowest and then by number."""
    places = np.arange(max(max(numbers).bit_length(), 1))
    return (np.array(numbers) >> places[:, None] & 1 == 1)[..., None]
