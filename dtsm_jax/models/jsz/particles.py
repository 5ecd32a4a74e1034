"""Particles for JSZ, whose moves are steps of the default sampler with a proposal fitted to the particles.

The weights of a move's proposals also measure the evidence of all the data so far. That owes nothing to
earlier dates, whereas a product of the particles' predictive densities gathers the error of every move.
"""

import functools
import math
from typing import cast

import jax
import numpy as np

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices
from dtsm_jax.core.learning import Cloud
from dtsm_jax.core.shocks import from_sigma
from dtsm_jax.core.spec import Params
from dtsm_jax.inference import ibis, measuring, proposal, tailoring, warmup
from dtsm_jax.inference.chains import Settings
from dtsm_jax.inference.importance import Weigher
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.inference.weights import Evidence
from dtsm_jax.models.jsz import auto, coordinates, likelihood
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.models.jsz.posterior import Collapsed, Posterior, build_posterior
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.models.jsz.surveys.density import Anchored
from dtsm_jax.support.batching import in_batches, join, take
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_FIRST_THINNING = 3
_MOST_STEPS = 40
_MOST_UNMOVED = 0.15
_LEAST_VARIANCE = 1e-8

_loadings = jax.jit(jax.vmap(Observer.loadings, in_axes=(None, 0)))
_densities = jax.jit(jax.vmap(Observer.log_density_given, in_axes=(None, 0, 0, 0, None)))
_stationary = jax.jit(jax.vmap(is_stationary))
_proposal_density = jax.jit(lambda fitted, points: proposal.log_density(fitted, *points))


class Learner:
    """Carries particles through a model's dates. Its W and prior variances must not depend on those."""

    def __init__(self, spec: JSZSpec, has_wide_spike: bool) -> None:
        self._spec, self._prior, self._yields = spec, spec.prior(has_wide_spike), spec.yields
        self._has_wide_spike = has_wide_spike

    def factors(self, cloud: Cloud, row: int) -> np.ndarray:
        """Return one date's factors, which all particles share."""
        return self._spec.factors[row : row + 1]

    def scalars(self, params: Params) -> Params:
        """Return each scalar parameter by particle, under the names that `Fit.parameters` uses."""
        factors = self._spec.factor_names
        pairs = [
            (row, column, f"{first}, {second}")
            for row, first in enumerate(factors)
            for column, second in enumerate(factors)
        ]
        return {
            "k_inf": params["k_inf"],
            **{f"phi_q[{row + 1}]": params["phi_q"][:, row] for row in range(len(factors))},
            **{
                f"sigma[{name}]": params["sigma"][:, row, column]
                for row, column, name in pairs
                if column <= row
            },
            "sigma_e": params["sigma_e"],
            **{f"lambda0[{name}]": params["lambda0"][:, row] for row, name in enumerate(factors)},
            **{f"lambda1[{name}]": params["lambda1"][:, row, column] for row, column, name in pairs},
        }

    @in_float64
    def start(self, count: int, seed: int, progress: bool) -> tuple[ibis.Particles, Evidence]:
        """Return particles from the posterior on all of the model's dates, and its log evidence."""
        settings = Settings(4, math.ceil(count * _FIRST_THINNING / 4), None, seed, progress)
        run = auto.sample(self._spec, settings, self._has_wide_spike)
        pooled = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in run.draws.items()}
        drawn = ibis.equally_weighted(self.cloud(take(pooled, _FIRST_THINNING * np.arange(count))))
        particles = self.rejuvenate(drawn, len(self._yields) - 1, np.random.default_rng([seed, 0]))
        return particles, Evidence(run.facts["log_evidence"], run.facts["log_evidence_se"])

    @in_float64
    def step(
        self, particles: ibis.Particles, row: int, seed: int
    ) -> tuple[ibis.Particles, ibis.Step, Evidence | None]:
        """Return the particles after one more row, and the evidence up to it if a move measured that.

        Its random numbers depend on the seed and the row alone.
        """
        rng = np.random.default_rng([seed, row])
        trials: list[measuring.Trial] = []

        def move(weighted: ibis.Particles, ancestors: np.ndarray, entered: float) -> Cloud:
            cloud, trial = self._move(row, rng, weighted, ancestors, entered)
            trials.append(trial)
            return cloud

        try:
            after, step = ibis.assimilate(particles, functools.partial(self._log_likelihood, row), move, rng)
        except InputError as error:
            raise InputError(
                f"The row for {self._spec.panel.dates[row]:%Y-%m} cannot be used. {error}"
            ) from None
        if not trials:
            return after, step, None
        at_move = measuring.measure(trials[-1], rng)
        return after, step, at_move._replace(value=at_move.value + step.log_since_move)

    @in_float64
    def rejuvenate(self, particles: ibis.Particles, row: int, rng: np.random.Generator) -> ibis.Particles:
        """Return equally weighted and mostly distinct particles for the posterior up to a row."""
        return ibis.rejuvenate(particles, lambda *given: self._move(row, rng, *given)[0], 1.0, rng)

    @in_float64
    def cloud(self, params: Params) -> Cloud:
        """Return parameters with their dynamics and yield loadings."""
        model = self._spec.affine_models(params)
        return Cloud(
            params, model, in_batches(functools.partial(_loadings, self._spec.observer), model, BATCH)
        )

    def _log_likelihood(self, row: int, cloud: Cloud) -> np.ndarray:
        rows, two_dates = (
            (cloud.model, cloud.yields, cloud.params["sigma_e"]),
            self._yields[row - 1 : row + 1],
        )
        densities = in_batches(lambda batch: _densities(self._spec.observer, *batch, two_dates), rows, BATCH)[
            :, 1
        ]
        if (surveys := self._spec.surveys) and len(arriving := np.flatnonzero(surveys.arrivals == row)):
            return densities + surveys.log_densities(cloud.model, self._spec.factors, arriving).sum(axis=1)
        return densities

    def _posterior(self, row: int, entered: float) -> Posterior:
        own = self._spec.moments
        moments = likelihood.compute_moments(
            self._yields[: row + 1], own.weights, own.periods, cast(int, own.periods_per_year), entered
        )
        return build_posterior(moments, self._prior)

    def _move(
        self,
        row: int,
        rng: np.random.Generator,
        particles: ibis.Particles,
        ancestors: np.ndarray,
        entered: float,
    ) -> tuple[Cloud, measuring.Trial]:
        """Take independence steps until few particles are where they were, then draw σ_e afresh.

        The trial is for measuring the evidence of the posterior that the steps target.
        """
        posterior, params, shares = (
            self._posterior(row, entered),
            particles.values.params,
            np.exp(particles.log_weights),
        )
        rows = self._spec.surveys
        surveys = rows.term(self._spec.factors[: row + 1], entered) if rows else None
        target = auto.target_from(posterior, surveys, take(params, shares.argmax()))
        weigher, included = Weigher(target, int(rng.integers(2**62))), params["gamma"] == 1
        position, log_density, draw = _locate(weigher.target, posterior, particles.values, included, rng)
        tree = warmup.tree_at(weigher, shares @ position)

        # A proposal that had seen a particle would overrate its place and release it too readily. That
        # shrinks the cloud and biases the evidence, so each half moves with what the other half teaches.
        moved, is_first = [], np.arange(len(shares)) < len(shares) // 2
        for is_own in (is_first, ~is_first):
            fitted = _fitted_proposal(
                target, tree, position[~is_own], included[~is_own], shares[~is_own], rng
            )
            if len(own := ancestors[is_own[ancestors]]):
                start = position[own], log_density[own], included[own], take(draw, own)
                held, offered, is_stuck = _steps(weigher, fitted, start, rng)
                if is_stuck:  # Copies would teach the next proposal still less, until the cloud collapsed.
                    fitted = measuring.improved(weigher, fitted, rng)
                    held, offered, _ = _steps(weigher, fitted, start, rng)
                moved.append((held, offered))
        (_, included, draw), offered = join(moved)
        cloud = self.cloud(auto.completed(draw, included, posterior, rng))
        return cloud, measuring.Trial(weigher, fitted, offered)


def _steps(weigher: Weigher, fitted: proposal.Proposal, start: tuple, rng: np.random.Generator) -> tuple:
    """Return what the chains come to hold, every proposal's log weight, and whether many never moved.

    They start from positions, log densities, indicators and draws, and hold log weights and the last two.
    """
    position, log_density, included, draw = jax.tree.map(np.array, start)
    log_proposal = in_batches(functools.partial(_proposal_density, fitted), (position, included), BATCH)
    held, count = (log_density - log_proposal, included, draw), len(position)
    is_unmoved, n_steps, log_weights = np.ones(count, dtype=bool), 0, []
    while is_unmoved.mean() > _MOST_UNMOVED and n_steps < _MOST_STEPS:
        fresh = join(weigher.batches(fitted, 2 * math.ceil(count / (1.1 * BATCH)) + 2 * (not n_steps)))
        log_weights.append(fresh.log_weight)
        offered = jax.tree.leaves((fresh.log_weight, fresh.proposed.included, fresh.draw))
        for rows in np.arange(len(offered[0]) // count * count).reshape(-1, count):
            is_taken = fresh.log_weight[rows] + rng.standard_exponential(count) > held[0]
            for kept, new in zip(jax.tree.leaves(held), offered, strict=True):
                kept[is_taken] = new[rows[is_taken]]
            is_unmoved, n_steps = is_unmoved & ~is_taken, n_steps + 1
    return held, np.concatenate(log_weights), is_unmoved.mean() > _MOST_UNMOVED


def _locate(
    target: Target, posterior: Posterior, cloud: Cloud, included: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, Collapsed]:
    """Return the particles in the sampler's coordinates, their log density, and them as its draws."""
    params, moments = cloud.params, posterior.moments
    position = np.column_stack(
        [
            coordinates.from_roots(params["phi_q"], 0.0),
            from_sigma(params["sigma"], moments.sigma),
            np.zeros(len(included)),
        ]
    )
    at_mode = target.evaluate(position, included)[1]
    position[:, -1] = (params["k_inf"] - at_mode.k_inf) / at_mode.k_sd
    prices = risk_prices.join_draws(params["lambda0"], params["lambda1"])
    if isinstance(target.data, Anchored):
        noise = np.c_[prices, rng.standard_normal((len(prices), target.noise_size - prices.shape[1]))]
        given = target._replace(data=target.data._replace(is_given=np.True_))
        return position, *given.weigh(position, included, noise)

    # The sampler weighs a draw by the stationary share of λ and its mirror image about the conditional mean.
    smooth, draw = target.evaluate(position, included)
    mirrored = cloud.model.q.transition + risk_prices.split(2 * draw.prices - prices)[1]
    return (
        position,
        smooth + np.log((1 + in_batches(_stationary, mirrored, BATCH)) / 2),
        draw._replace(prices=prices),
    )


def _fitted_proposal(
    target: Target,
    tree: np.ndarray,
    position: np.ndarray,
    included: np.ndarray,
    shares: np.ndarray,
    rng: np.random.Generator,
) -> proposal.Proposal:
    centre, covariance = np.average(position, axis=0, weights=shares), np.cov(position.T, aweights=shares)
    if len(np.unique(position[:, -1])) <= 2 * len(centre):  # Too few distinct particles for correlations.
        covariance = np.diag(np.maximum(np.diag(covariance), _LEAST_VARIANCE))
    first = tailoring.initial_proposal(centre, covariance, target.n_curved, target.models, tree)
    return tailoring.tailor(first, position, included, shares * shares.sum() / (shares @ shares), rng)
