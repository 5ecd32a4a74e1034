"""The surveys' likelihood under a lower bound, where a row is no longer linear in the state.

A row is a mean of expected forward rates, each of them an option on a normal variable. The sampler linearises
a rough version that takes a few horizons and maturities, and corrects its weight with all of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from dtsm_jax.affine.bonds import AffineModel, ShortRate
from dtsm_jax.affine.bound import Forwards, forward_loadings, positive_part
from dtsm_jax.affine.dynamics import VAR
from dtsm_jax.affine.shadow import interpolation
from dtsm_jax.models.jsz.bound.floor import Path
from dtsm_jax.models.jsz.macro.equations import widened
from dtsm_jax.models.jsz.surveys.term import Errors, Spans, digits, times
from dtsm_jax.support.arrays import Numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoundedTerm:
    """The rows, sorted by group. One that has not yet arrived has no weight."""

    origins: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]
    weights: Float[np.ndarray, " row"]
    peak: float
    spans: Spans
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """How many rows each group has."""

    def errors(self, short_rate: ShortRate, q: VAR, sigma: Array, path: Path | None) -> Errors:
        """Return the errors as functions of the P dynamics."""
        assert path
        forwards = forward_loadings(
            short_rate, q, sigma, max(self.spans.maturities), self.spans.periods_per_year
        )
        states, bound = path.states[self.origins], jnp.asarray(path.bound)[self.origins]

        def residuals(model: AffineModel, is_rough: bool = True) -> Array:
            values = _expected(self.spans, self.sizes, forwards, model, states, bound, is_rough)
            return self.weights * (values - self.values)

        def correction(model: AffineModel) -> Array:
            return jax.lax.cond(
                path.is_exact,
                lambda: jnp.sum(residuals(model) ** 2 - residuals(model, False) ** 2) / 2,
                lambda: jnp.zeros(()),
            )

        return Errors(residuals, correction, self.peak)


def expected(
    spans: Spans, sizes: tuple[int, ...], model: AffineModel, states: Numeric, bound: Numeric
) -> Array:
    """Return one draw's value for rows that are sorted by group, given each row's state and bound."""
    forwards = forward_loadings(
        model.short_rate, model.q, model.sigma, max(spans.maturities), spans.periods_per_year
    )
    return _expected(spans, sizes, forwards, model, states, bound, False)


class _Cells(NamedTuple):
    """The forward rates in one group's mean: when each is expected, where it starts, and its share."""

    horizons: np.ndarray
    starts: np.ndarray
    shares: np.ndarray


def _cells(spans: Spans, group: int, is_rough: bool) -> _Cells:
    def mean_of(count: int) -> tuple[np.ndarray, np.ndarray]:
        few = 1 if count <= 3 else count.bit_length() + 1
        nodes, shares = interpolation(count, few if is_rough else count)
        return nodes, shares.mean(axis=0)

    found = []
    for span in np.flatnonzero(spans.shares[group]):
        (ahead, by_horizon), (starts, by_start) = mean_of(spans.counts[span]), mean_of(spans.maturities[span])
        shares = spans.shares[group][span] * np.outer(by_horizon, by_start)
        found.append(np.broadcast_arrays(spans.firsts[span] + ahead[:, None], starts, shares))
    return _Cells(*(np.concatenate([each.ravel() for each in parts]) for parts in zip(*found, strict=True)))


def _expected(
    spans: Spans,
    sizes: tuple[int, ...],
    forwards: Forwards,
    model: AffineModel,
    states: Numeric,
    bound: Numeric,
    is_rough: bool,
) -> Array:
    groups = [_cells(spans, group, is_rough) for group in range(len(sizes))]
    horizons, starts, _ = (np.concatenate(each) for each in zip(*groups, strict=True))
    today = widened(jnp.column_stack(forwards[:2])[starts], 1 + len(model.sigma))
    loadings, variances = _ahead(today, jnp.asarray(forwards.sd)[starts] ** 2, model, horizons)

    values, row, cell = [], 0, 0
    for size, cells in zip(sizes, groups, strict=True):
        rows, own = slice(row, row + size), slice(cell, cell + len(cells.shares))
        gaps = loadings[own, 0] + times(states[rows], loadings[own, 1:].T) - bound[rows, None]
        options = positive_part(gaps, jnp.sqrt(variances[own]))[0]
        values.append(bound[rows] + jnp.sum(options * cells.shares, axis=1))
        row, cell = rows.stop, own.stop
    return jnp.concatenate(values)


_Law = tuple[Array, Array, Array, Array]


def _ahead(
    loadings: Array, variances: Array, model: AffineModel, horizons: np.ndarray
) -> tuple[Array, Array]:
    """Return some rates' loadings on (1, Z) as expected at their horizons, with their variances grown.

    The law of the state doubles its horizon at each binary digit.
    """
    size = 1 + len(model.sigma)
    step = jnp.concatenate([np.eye(1, size), jnp.column_stack(model.p)])
    shocks = jnp.pad(times(model.sigma, model.sigma.T), ((1, 0), (1, 0)))

    def advance(state: _Law, has_digit: Numeric) -> tuple[_Law, None]:
        power, covariance, rows, grown = state
        spread = times(jnp.concatenate([power, rows]), covariance)
        grown += jnp.where(has_digit[:, 0], jnp.sum(spread[size:] * rows, axis=1), 0.0)
        later = times(jnp.concatenate([power, rows]), power)
        doubled = covariance + times(spread[:size], power.T)
        return (later[:size], doubled, jnp.where(has_digit, later[size:], rows), grown), None

    return jax.lax.scan(advance, (step, shocks, loadings, variances), digits(tuple(horizons.tolist())))[0][2:]
