"""Particles for JSZ, whose moves are steps of the default sampler with a proposal fitted to the particles.

The weights of a move's proposals also measure the evidence of all the data so far. That owes nothing to
earlier dates, whereas a product of the particles' predictive densities gathers the error of every move.
"""

import functools
import math

import jax
import numpy as np

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices
from dtsm_jax.core.learning import Cloud
from dtsm_jax.core.spec import Params, Paths
from dtsm_jax.inference import ibis, measuring, proposal, tailoring, warmup
from dtsm_jax.inference.chains import Settings
from dtsm_jax.inference.choosing import Chooser
from dtsm_jax.inference.importance import Weigher
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.inference.weights import Evidence
from dtsm_jax.models.jsz import auto
from dtsm_jax.models.jsz.anchoring import located
from dtsm_jax.models.jsz.macro.equations import Equations
from dtsm_jax.models.jsz.observations import Observer
from dtsm_jax.models.jsz.posterior import Collapsed, Posterior
from dtsm_jax.models.jsz.slices import Parts
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.support.batching import in_batches, join, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_FIRST_THINNING = 3
_MOST_STEPS = 40
_MOST_UNMOVED = 0.15
_LEAST_VARIANCE = 1e-8
_CLEARLY_HIGHER = 3.0

_pricings = compiled(jax.vmap(Observer.pricing, in_axes=(None, 0)))
_read = compiled(jax.vmap(Observer.read, in_axes=(None, 0, None)))
_densities = compiled(jax.vmap(Observer.log_density_given, in_axes=(None, 0, 0, 0, None)))
_stationary = compiled(jax.vmap(is_stationary))
_proposal_density = compiled(lambda fitted, points: proposal.log_density(fitted, *points))


class Learner:
    """Carries particles through a model's dates. Its W and prior variances must not depend on those."""

    def __init__(self, spec: JSZSpec, has_wide_spike: bool) -> None:
        self._spec, self._prior, self._has_wide_spike = spec, spec.prior(has_wide_spike), has_wide_spike

    @in_float64
    def today(self, cloud: Cloud, row: int) -> Paths:
        """Return one date's states, which all particles share unless there is a bound."""
        bounds = np.asarray(self._spec.observed.bound)[[row]] if self._spec.bound else None
        # A particle that cannot price the date has no weight.
        states = np.nan_to_num(self._states(cloud, np.array([row])))
        return Paths(states, self._spec.panel.dates[[row]], slice(None), bounds)

    def scalars(self, params: Params) -> Params:
        """Return each scalar parameter by particle, under the names that `Fit.parameters` uses."""
        (dims, coords), found = self._spec.labels(), {}
        for name, axes in dims.items():
            for index in np.ndindex(params[name].shape[1:]):
                if name != "gamma" and not (name.endswith("sigma") and index[0] < index[1]):
                    entry = ", ".join(
                        str(list(coords[axis][1])[place]) for axis, place in zip(axes, index, strict=True)
                    )
                    found[f"{name}[{entry}]" if entry else name] = params[name][:, *index]
        return found

    @in_float64
    def start(self, count: int, seed: int, progress: bool) -> tuple[ibis.Particles, Evidence]:
        """Return particles from the posterior on all of the model's dates, and its log evidence."""
        settings = Settings(4, math.ceil(count * _FIRST_THINNING / 4), None, seed, progress)
        run = auto.sample(self._spec, settings, self._has_wide_spike)
        pooled = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in run.draws.items()}
        drawn = ibis.equally_weighted(self.cloud(take(pooled, _FIRST_THINNING * np.arange(count))))
        particles = self.rejuvenate(drawn, len(self._spec.panel) - 1, np.random.default_rng([seed, 0]))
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
            params, model, in_batches(functools.partial(_pricings, self._spec.observer), model, BATCH)
        )

    @in_float64
    def doubts(self, particles: ibis.Particles) -> list[str]:
        """Return a warning if a bound has given the posterior a peak that the particles have not found."""
        spec, climb = self._spec, functools.partial(auto.climbed, self._prior)
        if not spec.bound:
            return []
        own = climb(spec.history, take(particles.values.params, particles.log_weights.argmax()))
        best = spec.history.summits(own.params, climb, spec.panel)[0]
        words = (
            f"By {spec.panel.dates[-1]:%Y-%m} the posterior has a higher peak, which the particles have not "
            "found, "
            "so a batch fit would differ. Start a new state, or rule such peaks out with max_formula_error."
        )
        return [words] if best.height > own.height + _CLEARLY_HIGHER else []

    def _log_likelihood(self, row: int, cloud: Cloud) -> np.ndarray:
        observer, two_dates = self._spec.observer, take(self._spec.observed, slice(row - 1, row + 1))
        rows = cloud.model, cloud.pricing, cloud.params["sigma_e"]
        densities = in_batches(lambda batch: _densities(observer, *batch, two_dates), rows, BATCH)[:, 1]
        if (surveys := self._spec.surveys) and len(arriving := np.flatnonzero(surveys.arrivals == row)):
            states = np.nan_to_num(self._states(cloud, surveys.origins[arriving]))
            return densities + surveys.log_densities(cloud.model, states, arriving).sum(axis=1)
        return densities

    def _states(self, cloud: Cloud, rows: np.ndarray) -> np.ndarray:
        observer, data = self._spec.observer, self._spec.observed
        if not observer.is_bounded:
            return np.c_[data.yields[rows] @ observer.weights.T, data.macro[rows]][None]

        def on(row: int) -> np.ndarray:
            return in_batches(
                lambda batch: _read(observer, batch, take(data, slice(row, row + 1))).factors,
                cloud.pricing,
                BATCH,
            )

        by_row = {row: on(row) for row in set(rows.tolist())}
        return np.concatenate([by_row[row] for row in rows], axis=1)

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
        params, shares, whole = particles.values.params, np.exp(particles.log_weights), self._spec.history
        history = whole._replace(data=take(whole.data, slice(row + 1)), last_share=entered)
        target, posterior = auto.target_from(history, self._prior, take(params, shares.argmax()))
        weigher, included = Weigher(target, int(rng.integers(2**62))), params["gamma"] == 1
        position, log_density, draw = _locate(weigher.target, posterior, particles.values, included, rng)
        chooser = warmup.first_chooser(weigher, shares @ position)

        # A proposal that had seen a particle would overrate its place and release it too readily. That
        # shrinks the cloud and biases the evidence, so each half moves with what the other half teaches.
        moved, is_first = [], np.arange(len(shares)) < len(shares) // 2
        for is_own in (is_first, ~is_first):
            fitted = _fitted_proposal(chooser, position[~is_own], included[~is_own], shares[~is_own], rng)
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
        fresh = weigher.draw(fitted, 2 * math.ceil(count / (1.1 * BATCH)) + 2 * (not n_steps))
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
    params = cloud.params
    prices = risk_prices.join_draws(params["lambda0"], params["lambda1"])
    if isinstance(target.data, Parts):
        position, macro = located(posterior, params, 0.0), Equations.among(params)
        known = np.c_[prices, macro.coefficients.reshape(len(prices), -1)] if macro else prices
        noise = np.c_[known, rng.standard_normal((len(prices), target.noise_size - known.shape[1]))]
        given = target._replace(data=target.data._replace(is_given=np.True_))
        return position, *given.weigh(position, included, noise)

    position = auto.centred(posterior, params, 0.0)
    at_mode = target.evaluate(position, included)[1]
    position[:, -1] = (params["k_inf"] - at_mode.k_inf) / at_mode.k_sd

    # The sampler weighs a draw by the stationary share of λ and its mirror image about the conditional mean.
    smooth, draw = target.evaluate(position, included)
    mirrored = cloud.model.q.transition + risk_prices.split(2 * draw.prices - prices)[1]
    return (
        position,
        smooth + np.log((1 + in_batches(_stationary, mirrored, BATCH)) / 2),
        draw._replace(prices=prices),
    )


def _fitted_proposal(
    chooser: Chooser,
    position: np.ndarray,
    included: np.ndarray,
    shares: np.ndarray,
    rng: np.random.Generator,
) -> proposal.Proposal:
    centre, covariance = np.average(position, axis=0, weights=shares), np.cov(position.T, aweights=shares)
    if len(np.unique(position[:, -1])) <= 2 * len(centre):  # Too few distinct particles for correlations.
        covariance = np.diag(np.maximum(np.diag(covariance), _LEAST_VARIANCE))
    first = tailoring.initial_proposal(centre, covariance, chooser)
    return tailoring.tailor(first, position, included, shares * shares.sum() / (shares @ shares), rng)
