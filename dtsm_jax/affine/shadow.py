"""The factors that price some portfolios of yields exactly under a lower bound: W y(X) = W y.

Each date is solved by Newton's method. A step needs the option on every forward rate, but those are smooth in
the horizon. So the first steps interpolate between a few horizons, and only the last ones take them all.
Arrays have the dates last in here, where a CPU can take several at once.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from dtsm_jax.affine.bonds import checked_periods
from dtsm_jax.affine.bound import Forwards, averaging, positive_part
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.precision import require_float64

BLOCK = 64
"""So many dates are solved together, and stop together."""
_NODES = 20
_MOST_STEPS = 40
_LONGEST_STEP = 1.0
"""The most that one step may move a shadow yield, in percent."""


class Solution(NamedTuple):
    """The shadow factors by date, with what the likelihood needs. All are NaN where there are none."""

    factors: Float[Array, "date factor"]
    errors: Float[Array, "date maturity"]
    """The observed yields less the fitted ones."""
    log_jacobian: Float[Array, " date"]
    """log det ∂(W y) / ∂X."""


class Accuracy(NamedTuple):
    """Steps end with the first that moves no shadow yield by more than a tolerance."""

    coarse: Scalar = 1e-3
    exact: Scalar = 1e-5
    """If this is infinite, the coarse solution stands."""
    softness: Scalar = 0.0
    """A standard deviation for today's shadow rate, which rounds off the kink at the bound."""


def shadow_factors(
    forwards: Forwards,
    weights: Float[Numeric, "factor maturity"],
    periods: Sequence[int],
    yields: Float[Numeric, "date maturity"],
    lower_bound: Scalar,
) -> Solution:
    """Return the factors at which the portfolios `weights` of the bounded yields equal the observed ones.

    The factors of `forwards` must be those portfolios of the Gaussian yields, as with `jsz_pricing`. The
    result can be differentiated.
    """
    require_float64(forwards, weights, yields)
    own = tuple(checked_periods(periods, len(forwards.sd)).tolist())
    bound = jnp.broadcast_to(lower_bound, len(yields))
    fixed, portfolios, data, floor = jax.lax.stop_gradient((forwards, weights, yields, bound))
    factors = solve(
        fixed, portfolios, own, data, floor, data @ portfolios.T, Accuracy(1e-6, np.inf)
    ).factors.T

    # Newton's steps at a solution have its derivatives. The first two also finish what the coarse ones began.
    curve = _Curve.of(forwards, weights, own, _every_horizon(own))

    def step(state: _Step, _: None) -> tuple[_Step, None]:
        return curve.step(state.factors, jnp.asarray(yields).T, bound), None

    first = _Step(factors, jnp.zeros(yields.shape[::-1]), 0 * factors[0], 0 * factors[0])
    return _solution(jax.lax.scan(step, first, length=3)[0], 1e-6)


def solve(
    forwards: Forwards,
    weights: Float[Numeric, "factor maturity"],
    periods: tuple[int, ...],
    yields: Float[Numeric, "date maturity"],
    bound: Float[Numeric, " date"],
    start: Float[Numeric, "date factor"],
    accuracy: Accuracy,
) -> Solution:
    """Return the same from a given start, without derivatives. Dates whose yields are NaN cost nothing."""
    soft = forwards._replace(
        sd=jnp.maximum(forwards.sd, (np.arange(len(forwards.sd)) == 0) * accuracy.softness)
    )
    coarse, exact = (
        _Curve.of(soft, weights, periods, rule(periods)) for rule in (_few_horizons, _every_horizon)
    )

    def one_block(block: tuple[Array, Array, Array]) -> Solution:
        observed, floor, factors = block

        def iterate(curve: _Curve, first: _Step, tolerance: Scalar) -> _Step:
            return jax.lax.while_loop(
                lambda state: jnp.any(state[0].size > tolerance) & (state[1] < _MOST_STEPS),
                lambda state: (curve.step(state[0].factors, observed, floor), state[1] + 1),
                (first, 0),
            )[0]

        def restarted(state: _Step, is_wanted: Array) -> _Step:
            factors, size = (jnp.where(is_wanted, each, jnp.nan) for each in (state.factors, jnp.inf))
            return state._replace(factors=factors, size=size)

        state = restarted(_Step(factors, observed, jnp.ones_like(floor), floor), jnp.isfinite(observed[0]))
        state = iterate(coarse, state, accuracy.coarse)
        state = iterate(exact, restarted(state, state.size <= accuracy.coarse), accuracy.exact)
        return _solution(state, accuracy.exact)

    count = len(yields)
    width = min(count, BLOCK)

    def in_blocks(values: Numeric) -> Array:
        padded = jnp.pad(values, [(0, -count % width), *[(0, 0)] * (values.ndim - 1)], constant_values=np.nan)
        return jnp.moveaxis(padded.reshape(-1, width, *values.shape[1:]), 1, -1)

    found = jax.lax.map(one_block, (in_blocks(yields), in_blocks(bound), in_blocks(start)))
    return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[:count], found)


def interpolation(count: int, n_nodes: int) -> tuple[np.ndarray, Float[np.ndarray, "horizon node"]]:
    """Return a few of the first horizons, closer together at the start, and their shares in each of all."""
    if count <= n_nodes:
        return np.arange(count), np.eye(count)
    if n_nodes == 1:
        return np.array([count // 2]), np.ones((count, 1))
    places = np.linspace(0, 1, n_nodes)
    nodes = np.arange(n_nodes) + np.round((count - n_nodes) * places**2.5).astype(int)
    spline = scipy.interpolate.make_interp_spline(np.sqrt(nodes + 1), np.eye(n_nodes), k=min(5, n_nodes - 1))
    return nodes, spline(np.sqrt(np.arange(count) + 1))


class _Rule(NamedTuple):
    """Some horizons, and the share of the option at each in every yield."""

    nodes: np.ndarray
    shares: Float[np.ndarray, "maturity node"]


@functools.cache
def _every_horizon(periods: tuple[int, ...]) -> _Rule:
    return _Rule(np.arange(max(periods)), averaging(0, np.array(periods), max(periods)))


@functools.cache
def _few_horizons(periods: tuple[int, ...]) -> _Rule:
    nodes, shares = interpolation(max(periods), _NODES)
    return _Rule(nodes, _every_horizon(periods).shares @ shares)


class _Step(NamedTuple):
    factors: Float[Array, "factor date"]
    errors: Float[Array, "maturity date"]
    determinant: Float[Array, " date"]
    size: Float[Array, " date"]


def _solution(last: _Step, tolerance: Scalar) -> Solution:
    is_solved = (last.size <= tolerance) & (last.determinant > 0)
    parts = last.factors, last.errors, jnp.log(jnp.where(is_solved, last.determinant, 1.0))
    return Solution(*(jnp.where(is_solved, each, jnp.nan).T for each in parts))


class _Curve(NamedTuple):
    """One draw's yields: the Gaussian ones, plus the options by which the bound raises them."""

    weights: Float[Numeric, "factor maturity"]
    intercept: Float[Array, " maturity"]
    slope: Float[Array, "maturity factor"]
    at_nodes: Forwards
    shares: Float[np.ndarray, "maturity node"]
    slope_shares: Float[Array, "maturity_by_factor node"]

    @classmethod
    def of(cls, forwards: Forwards, weights: Numeric, periods: tuple[int, ...], rule: _Rule) -> "_Curve":
        every = _every_horizon(periods)
        intercept, slope = (every.shares @ jnp.asarray(each)[: max(periods)] for each in forwards[:2])
        at_nodes = Forwards(*(jnp.asarray(each)[rule.nodes] for each in forwards))
        slope_shares = (rule.shares[:, None] * at_nodes.slope.T).reshape(-1, len(rule.nodes))
        return cls(weights, intercept, slope, at_nodes, rule.shares, jnp.asarray(slope_shares))

    def step(self, factors: Array, yields: Array, bound: Array) -> _Step:
        """Take one step. The errors are those after it, to first order, and the determinant that before."""
        nodes = self.at_nodes
        options, chances = positive_part(
            bound - nodes.intercept[:, None] - _times(nodes.slope, factors), nodes.sd[:, None]
        )
        errors = yields - self.intercept[:, None] - _times(self.slope, factors) - self.shares @ options
        slopes = self.slope[..., None] - (self.slope_shares @ chances).reshape(*self.slope.shape, -1)
        system = _times(self.weights, jnp.concatenate([slopes, errors[:, None]], axis=1))

        move, determinant = _eliminated(system)
        size = jnp.abs(_times(self.slope, move)).max(axis=0)
        move *= _LONGEST_STEP / jnp.maximum(size, _LONGEST_STEP)
        return _Step(factors + move, errors - jnp.sum(slopes * move, axis=1), determinant, size)


def _times(matrix: Numeric, rows: Array) -> Array:
    """Multiply along the first axis of `rows`, in a form that XLA fuses."""
    terms = [matrix[:, k].reshape(-1, *[1] * (rows.ndim - 1)) * rows[k] for k in range(len(rows))]
    return jnp.asarray(sum(terms[1:], terms[0]))


def _eliminated(system: Float[Array, "row column date"]) -> tuple[Float[Array, "row date"], Array]:
    """Solve each date's equations, whose right side is the last column, and give their determinant."""
    rows, determinant = list(system), jnp.ones(())
    for j in range(len(rows)):
        determinant, pivot = determinant * rows[j][j], rows[j] / rows[j][j]
        rows = [pivot if i == j else row - row[j] * pivot for i, row in enumerate(rows)]
    return jnp.stack([row[-1] for row in rows]), determinant
