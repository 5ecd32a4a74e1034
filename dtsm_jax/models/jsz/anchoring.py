"""Build the sampler's data around a typical draw, and place draws in its coordinates."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from dtsm_jax.affine.shadow import Accuracy
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.kernels.regression import Regression
from dtsm_jax.models.jsz import coordinates, likelihood, observations
from dtsm_jax.models.jsz.bound.floor import floor_of
from dtsm_jax.models.jsz.bound.starts import Climb, Summit, summits
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.models.jsz.observations import Observed, Observer
from dtsm_jax.models.jsz.posterior import Point, Posterior, Prior, build_posterior
from dtsm_jax.models.jsz.slices import Parts, Slice
from dtsm_jax.models.jsz.surveys.rows import Rows
from dtsm_jax.models.jsz.surveys.tangent import best_tangent
from dtsm_jax.models.jsz.surveys.term import Tangent, linearised
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled

_BATCH = 128


class History(NamedTuple):
    """A model's data up to some date, whose likelihood has the power `last_share`."""

    observer: Observer
    data: Observed
    surveys: Rows | None
    last_share: float = 1.0

    @property
    def is_plain(self) -> bool:
        """Whether it has Gaussian yields and nothing else."""
        return not (self.surveys or self.observer.is_bounded or self.data.macro.shape[1])

    def moments(self, yields: np.ndarray | None = None) -> Moments:
        """Return the moments of its yields, or of others in their place."""
        own, macro = self.observer, np.asarray(self.data.macro)
        table = np.asarray(self.data.yields) if yields is None else yields
        bonds = own.weights, np.array(own.periods), int(own.periods_per_year)
        return likelihood.compute_moments(table, *bonds, self.last_share, macro)

    def shadow_yields(self, params: Params) -> np.ndarray:
        """Return the yields less what the bound adds at one draw, or NaN where that has no factors."""
        if not self.observer.is_bounded:
            return np.asarray(self.data.yields)
        # Whole blocks of dates share their compiled code.
        rows = np.minimum(np.arange(-(-len(self.data.yields) // 64) * 64), len(self.data.yields) - 1)
        pricing = {name: params[name] for name in ("k_inf", "phi_q", "sigma")}
        return np.asarray(_shadow_yields(self.observer, pricing, take(self.data, rows)))[
            : len(self.data.yields)
        ]

    def lowered(self, gap: float) -> "History":
        """Return the same data under a lower bound."""
        return self._replace(data=self.data._replace(bound=self.data.bound - gap))

    def unsolved(self, params: Params) -> np.ndarray:
        """Return the rows for which one draw has no shadow factors."""
        return np.flatnonzero(np.isnan(self.shadow_yields(params)[:, 0]))

    def summits(self, start: Params, climb: "Climb[History]", panel: YieldPanel) -> list[Summit]:
        """Return starts for a search, highest first. With no bound, the Gaussian one serves as it is."""
        return summits(self, start, climb, panel) if self.observer.is_bounded else [Summit(0.0, start)]

    def parts(self, prior: Prior, typical: Params, variances: np.ndarray | None = None) -> Parts:
        """Return the posterior's numbers, with coordinates and approximations that suit a `typical` draw.

        Surveys are linearised under the prior variances of the largest model, or under `variances`.
        """
        yields, (observed, macro, bound) = self.shadow_yields(typical), map(np.asarray, self.data)
        factors, floor = yields @ self.observer.weights.T, None
        if self.observer.is_bounded:
            floor = floor_of(observed, macro, bound, factors, self.last_share, self.observer.periods)
        surveys = self.surveys.term(np.c_[factors, macro], self.last_share) if self.surveys else None
        parts = Parts(build_posterior(self.moments(yields), prior), floor, surveys)
        if not surveys:
            return parts
        is_free = prior.models.forced_in | prior.models.is_open
        own = np.asarray(prior.price_variance) * is_free if variances is None else variances
        every = np.r_[own, np.full(parts.n_coefficients - len(own), np.inf)]
        expand = functools.partial(
            _expanded, jax.device_put(parts), located(parts.posterior, take(typical, None))[0]
        )
        return parts._replace(tangent=best_tangent(expand, every))


def with_accuracy(parts: Parts, accuracy: Accuracy) -> Parts:
    """Return the parts with another accuracy for the shadow factors, if they have any."""
    return parts._replace(floor=dataclasses.replace(parts.floor, accuracy=accuracy)) if parts.floor else parts


def located(posterior: Posterior, draws: Params, margin: float = 1e-5) -> np.ndarray:
    """Return draws as positions of `Slice`. Those without macro shocks get the least-squares ones."""
    moments, count = posterior.moments, len(draws["k_inf"])
    position = np.c_[
        coordinates.from_roots(draws["phi_q"], margin),
        from_sigma(draws["sigma"], moments.sigma),
        np.zeros(count),
    ]
    if count:
        centre, unit = in_batches(lambda batch: _drifts(posterior, batch), position, _BATCH)
        position[:, -1] = (draws["k_inf"] - centre) / unit
    shocks = draws.get(
        "macro_sigma", np.broadcast_to(moments.macro_sigma, (count, moments.n_macro, moments.n_macro))
    )
    return np.c_[position, from_sigma(shocks, moments.macro_sigma)]


@compiled
def _drifts(posterior: Posterior, positions: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        point = Point.at(posterior, position)
        return point.section.k_best, (point.k_precision + 1) ** -0.5

    return jax.vmap(one)(positions)


@compiled
def _shadow_yields(observer: Observer, pricing: dict[str, Array], data: Observed) -> Array:
    size = len(observer.weights)
    model = observations.affine_model(
        observer, pricing | {"lambda0": np.zeros(size), "lambda1": np.zeros((size, size))}
    )
    states, errors, _ = observer.read(observer.pricing(model), data)
    gaussian = dataclasses.replace(observer, is_bounded=False)
    return errors + gaussian.fitted(gaussian.pricing(model), states[:, :size], data.bound)


@compiled
def _expanded(parts: Parts, position: Array, coefficients: Array) -> tuple[Regression, Tangent, Array]:
    at = Slice.at(parts, position)
    return at.stacked(), linearised(at.residuals, coefficients), at.offset
