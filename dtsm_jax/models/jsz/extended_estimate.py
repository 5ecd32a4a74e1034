"""Maximum likelihood with surveys, a bound or macro factors.

The coefficients and σ_e are concentrated out. With surveys that holds only under a fixed linearisation, so
the search also moves the coefficients away from there.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.inference.newton import Peak, climb
from dtsm_jax.kernels.regression import conditional
from dtsm_jax.models.jsz import likelihood
from dtsm_jax.models.jsz.anchoring import History, located, with_accuracy
from dtsm_jax.models.jsz.bound.floor import SMOOTH
from dtsm_jax.models.jsz.bound.starts import Summit
from dtsm_jax.models.jsz.posterior import Point, Prior
from dtsm_jax.models.jsz.slices import FLAT_VARIANCE, Parts, Slice
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.precision import in_float64

_BATCH = 128
_UNIT = 0.02
"""One standard error of k_inf or of a coefficient in the search's coordinates, about that of the others."""
_POLISHING = np.geomspace(0.3, 0.003, 12)

Heights = Callable[[np.ndarray], tuple[np.ndarray, Params]]


@in_float64
def maximise(history: History, prior: Prior, is_free: np.ndarray, start: Params, panel: YieldPanel) -> Params:
    """Climb from the Gaussian estimate of the yields alone. The roots are unordered, as they are there."""

    def climbed(own: History, typical: Params, tolerance: float = 0.1) -> Summit:
        parts = own.parts(prior, typical, np.where(is_free, np.inf, 0))
        every = np.r_[is_free, np.ones(parts.n_coefficients - len(is_free), dtype=bool)]
        moves = np.eye(len(every))[:, every & bool(parts.surveys)]

        def heights(data: Parts) -> Heights:
            return lambda points: in_batches(
                lambda batch: _heights(data, every, moves, batch), points, _BATCH
            )

        position, size = located(parts.posterior, take(typical, None))[0], len(typical["phi_q"])
        position[:size] = np.sqrt(-np.log(typical["phi_q"]))
        position[size * (size + 3) // 2] *= _UNIT
        smooth = heights(with_accuracy(parts, SMOOTH))
        peak = climb(lambda points: smooth(points)[0], np.r_[position, np.zeros(moves.shape[1])], tolerance)
        position = _polished(heights(parts), peak) if parts.floor and tolerance < 0.1 else peak.position
        return Summit(peak.value, take(smooth(position[None])[1], 0))

    return climbed(history, history.summits(start, climbed, panel)[0].params, 1e-7).params


def _polished(exact: Heights, peak: Peak) -> np.ndarray:
    """Return the highest of ever nearer random points, since under a bound the likelihood has small jumps."""
    rng, best, root = np.random.default_rng(0), peak.position, np.linalg.cholesky(peak.covariance(1.0))
    for scale in _POLISHING:
        points = np.r_[best[None], best + scale * rng.standard_normal((_BATCH - 1, len(best))) @ root.T]
        best = points[exact(points)[0].argmax()]
    return best


@compiled
def _heights(parts: Parts, is_free: Array, moves: Array, points: Array) -> tuple[Array, dict[str, Array]]:
    usual = parts.posterior.moments
    size = len(usual.sigma)
    lengths = size, size * (size + 1) // 2, 1, usual.n_macro * (usual.n_macro + 1) // 2

    def height(position: Array) -> tuple[Array, dict[str, Array]]:
        roots, shocks, drift, for_macro, free = jnp.split(position, np.cumsum(lengths))
        phi_q, sigma = jnp.exp(-jnp.sort(roots**2)), to_sigma(shocks, usual.sigma)[0]
        point = Point(parts.posterior, phi_q, sigma, jnp.zeros(()), likelihood.section(phi_q, sigma, usual))
        k_sd = (point.k_precision + 1) ** -0.5
        at = Slice.of(parts, point, point.section.k_best + k_sd * drift[0] / _UNIT, k_sd, for_macro)

        regression = (
            parts.tangent.shifted(at.offset).added_to(at.stacked()) if parts.tangent else at.stacked()
        )
        normal = conditional(regression, jnp.full(len(is_free), FLAT_VARIANCE), is_free)
        coefficients = jnp.add(*normal.mean_and_deviation(moves @ free / _UNIT))
        (prices, scores), moments = (
            jnp.split(coefficients, [usual.coefficients.size]),
            at.point.posterior.moments,
        )
        variance = at.point.section.sum_of_squares(at.k_inf) / usual.n_errors
        value = (
            likelihood.log_likelihood(at.point.section, at.k_inf, prices, variance, moments) + at.log_jacobian
        )
        value += at.log_prior
        value += at.macro.log_likelihood - jnp.sum(scores**2) / 2 if at.macro else 0
        value += at.errors.log_likelihood(at.model(coefficients)) if at.errors else 0
        params = at.params(coefficients) | {"sigma_e": jnp.sqrt(variance)}
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), params

    return jax.vmap(height)(points)
