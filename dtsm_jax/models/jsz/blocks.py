"""The block samplers of Bauer (2016, appendices D and E), composed from the public kernels.

A sweep draws (λ, γ), then σ_e², then (φ, k_inf), then Σ. The last two are tailored independence steps. Their
proposals come from one normal approximation to the joint posterior, conditioned on the other block. It starts
at the mode and is refitted during warm-up. Each step that changes Φ rejects an explosive one.

The working paper (Bauer 2015, section 2.5) draws k_inf, φ and Σ by `jsz_walks` in place of those two steps.
"""

import functools
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Float, PRNGKeyArray

from dtsm_jax.affine.dynamics import is_stationary
from dtsm_jax.core import risk_prices
from dtsm_jax.core.shocks import to_sigma
from dtsm_jax.inference import warmup, weights
from dtsm_jax.inference.chains import Run, Settings, preparing, run_chunks
from dtsm_jax.inference.importance import Weigher
from dtsm_jax.inference.modes import find_modes
from dtsm_jax.inference.newton import Peak
from dtsm_jax.kernels import (
    SelectionInfo,
    SelectionState,
    gaussian_gibbs,
    gvs,
    reversible_jump,
    ssvs,
    tailored,
    variance_gibbs,
)
from dtsm_jax.models.jsz import coordinates, walks
from dtsm_jax.models.jsz.auto import collapsed_target, named_draws
from dtsm_jax.models.jsz.likelihood import Section, log_likelihood, section
from dtsm_jax.models.jsz.posterior import Posterior
from dtsm_jax.models.jsz.spec import JSZSpec
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiled

_CHUNK = 250
_WARMUP = 2000
_ADAPTATIONS = 3
_START_WORTH = 200
"""The first approximation counts as this many draws when it is pooled with the warm-up's."""


class _State(NamedTuple):
    position: Float[Array, " dim"]
    """The coordinates of φ, then k_inf, then the coordinates of Σ."""
    prices: SelectionState
    error_variance: Scalar
    scales: Float[Array, " 2"]
    """Of the random walks for φ and Σ."""


class _Tuning(NamedTuple):
    mean: Float[Numeric, " dim"]
    covariance: Float[Numeric, "dim dim"]
    pseudo_mean: Float[Numeric, " element"]
    pseudo_variance: Float[Numeric, " element"]
    spike_variance: Float[Numeric, " element"]


def sample(spec: JSZSpec, settings: Settings, method: str, has_walks: bool = False) -> Run:
    """Run "gibbs", "gvs", "ssvs" or "rjmcmc"."""
    with preparing(settings.progress):
        weigher = Weigher(collapsed_target(spec), settings.seed)
        modes = find_modes(weigher.target, settings.seed)
        state, tuning = _start(spec, weigher, modes.peaks[0], settings)
    posterior, key = jax.device_put(spec.posterior()), jax.random.split(jax.random.key(settings.seed))[0]

    def advance(state: _State, chunk: int) -> tuple[_State, tuple]:
        gain = 0.1 * (chunk < n_warmup) / (1 + chunk)
        return _advance((method, has_walks), posterior, tuning, gain, state, jax.random.fold_in(key, chunk))

    n_warmup = math.ceil((_WARMUP if settings.warmup is None else settings.warmup) / _CHUNK)
    for window in np.array_split(np.arange(n_warmup), _ADAPTATIONS + 1):
        if len(window):
            chunks = range(window[0], window[-1] + 1)
            state, (trace, *_) = run_chunks(advance, state, chunks, "Warming up", settings)
            # The first window still shows the dispersed starts.
            tuning = _adapt(tuning, trace.position) if window[0] else tuning

    chunks = range(n_warmup, n_warmup + math.ceil(settings.draws / _CHUNK))
    output = run_chunks(advance, state, chunks, "Sampling", settings)[1]
    trace, (k_inf, phi_q, sigma), stats = take(output, np.s_[:, : settings.draws])
    prices = trace.prices.coefficients * (spec.models.forced_in | spec.models.is_open)
    draws = named_draws(k_inf, phi_q, sigma, trace.error_variance, prices, trace.prices.included)
    return Run(draws, stats, modes.facts())


def _start(spec: JSZSpec, weigher: Weigher, peak: Peak, settings: Settings) -> tuple[_State, _Tuning]:
    """Return dispersed states, and proposals from weighted draws around the posterior's mode."""
    size, models, rng = len(spec.weights), spec.models, np.random.default_rng(settings.seed)
    (proposed, log_weight, draw), _ = warmup.draw_usable(weigher, warmup.first_proposal(weigher, peak), 4)
    positions = np.insert(proposed.position[:, :-1], size, draw.k_inf, axis=1)
    flat = weights.relative(log_weight, weights.flattening_power(log_weight, len(log_weight) / 10))

    # Starts come from the heavy-tailed proposal, with random indicators. At λ = 0, Φ = Φ^Q is stationary.
    plausible = np.flatnonzero(log_weight >= np.quantile(log_weight, 0.25))
    included = models.forced_in | (
        models.is_open & (rng.random((settings.chains, len(models.is_open))) < 0.5)
    )
    best = spec.unrestricted.params
    state = _State(
        positions[rng.choice(plausible, settings.chains)],
        gaussian_gibbs.init(np.zeros(included.shape), included),
        np.full(settings.chains, best["sigma_e"] ** 2),
        cast(Array, np.tile([1.0, len(spec.panel) ** -0.5], (settings.chains, 1))),
    )

    # GVS's pseudo-prior is the unrestricted conditional posterior of λ at the ML estimate.
    precision = np.kron(spec.moments.gram, np.linalg.inv(best["sigma"] @ best["sigma"].T))
    covariance = np.linalg.inv(precision + np.diag(1 / spec.prior_variances))
    return state, _Tuning(
        mean=np.average(positions, axis=0, weights=flat),
        covariance=np.cov(positions.T, aweights=flat),
        pseudo_mean=covariance @ precision @ np.asarray(risk_prices.join(best["lambda0"], best["lambda1"])),
        pseudo_variance=np.diag(covariance),
        spike_variance=spec.prior_variances
        * np.where(models.forced_in | models.is_open, spec.choices.g**-2, 1e-24),
    )


def _adapt(tuning: _Tuning, positions: np.ndarray) -> _Tuning:
    """Pool the approximation with a window of draws, which count by how often the chains moved."""
    n_moves = (np.diff(positions[:, :, 0]) != 0).sum()
    share, draws = n_moves / (n_moves + _START_WORTH), positions.reshape(-1, positions.shape[-1])
    mean = (1 - share) * tuning.mean + share * draws.mean(axis=0)
    scatter = (draws - mean).T @ (draws - mean) / len(draws)
    return tuning._replace(mean=mean, covariance=(1 - share) * tuning.covariance + share * scatter)


@functools.partial(compiled, static=[0])
def _advance(
    method: tuple[str, bool],
    posterior: Posterior,
    tuning: _Tuning,
    gain: Array,
    states: _State,
    key: PRNGKeyArray,
) -> tuple[_State, tuple]:
    def chain(state: _State, key: PRNGKeyArray) -> tuple[_State, tuple]:
        return jax.lax.scan(
            functools.partial(_sweep, method, posterior, tuning, gain), state, jax.random.split(key, _CHUNK)
        )

    return jax.vmap(chain)(states, jax.random.split(key, len(states.position)))


def _parameters(position: Array, posterior: Posterior) -> tuple[tuple[Array, Array, Array], Array]:
    """Return k_inf, φ and Σ, and their log prior density in the sampler's coordinates."""
    size = len(posterior.moments.sigma)
    phi_q, root_jacobian = coordinates.to_roots(position[:size])
    sigma, sigma_jacobian = to_sigma(position[size + 1 :], posterior.moments.sigma)
    log_prior = posterior.prior.log_prob(position[size], sigma) + root_jacobian + sigma_jacobian
    return (position[size], phi_q, sigma), log_prior


def _sweep(
    method: tuple[str, bool],
    posterior: Posterior,
    tuning: _Tuning,
    gain: Array,
    state: _State,
    key: PRNGKeyArray,
) -> tuple[_State, tuple]:
    moments, prior = posterior.moments, posterior.prior
    price_key, error_key, root_key, sigma_key = jax.random.split(key, 4)
    (k_inf, phi_q, sigma), log_prior = _parameters(state.position, posterior)
    at = section(phi_q, sigma, moments)

    prices, price_info = _draw_prices(method[0], price_key, state.prices, at, k_inf, posterior, tuning)
    (variance,), _ = variance_gibbs.build_kernel()(
        error_key,
        variance_gibbs.init(state.error_variance),
        at.sum_of_squares(k_inf),
        moments.n_errors,
        prior.shocks.error_shape,
        prior.shocks.error_scale,
    )

    def log_density(position: Array) -> Array:
        (k_inf, phi_q, sigma), log_prior = _parameters(position, posterior)
        at = section(phi_q, sigma, moments)
        value = log_prior + log_likelihood(at, k_inf, prices.coefficients, variance, moments)
        return jnp.where(
            is_stationary(at.p_transition(prices.coefficients)) & jnp.isfinite(value), value, -jnp.inf
        )

    def draw_block(key: PRNGKeyArray, current: RWState, block: np.ndarray) -> tuple[RWState, Array]:
        moved, info = tailored.build_kernel()(
            key,
            RWState(current.position[block], current.logdensity),
            lambda values: log_density(current.position.at[block].set(values)),
            _conditional_proposal(tuning, current.position, block),
        )
        return RWState(current.position.at[block].set(moved.position), moved.logdensity), info.is_accepted

    current = RWState(
        state.position, log_prior + log_likelihood(at, k_inf, prices.coefficients, variance, moments)
    )
    root_block, sigma_block = np.split(np.arange(len(state.position)), [len(phi_q) + 1])
    if method[1]:
        root = _conditional_proposal(tuning, state.position, root_block[:-1]).root
        position, scales, moved = walks.step(
            root_key, current, log_density, moments.sigma, root, state.scales, gain
        )
    else:
        current, roots_moved = draw_block(root_key, current, root_block)
        current, sigma_moved = draw_block(sigma_key, current, sigma_block)
        position, scales, moved = (
            current.position,
            state.scales,
            {"k_inf_phi_q": roots_moved, "sigma": sigma_moved},
        )

    following = _State(position, prices, variance, scales)
    stats = {
        f"acceptance_rate_{name}": 1.0 * flag
        for name, flag in {"lambda": price_info.is_accepted, **moved}.items()
    }
    stats["n_flipped"] = price_info.n_flipped
    return following, (following, _parameters(position, posterior)[0], stats)


def _conditional_proposal(tuning: _Tuning, position: Array, block: np.ndarray) -> tailored.StudentT:
    """Return a Student-t with the approximation's moments for one block, given the other."""
    precision = jnp.linalg.inv(tuning.covariance)
    covariance = jnp.linalg.inv(precision[block][:, block])
    others = (position - tuning.mean).at[block].set(0.0)
    return tailored.StudentT(
        tuning.mean[block] - covariance @ precision[block] @ others, jnp.linalg.cholesky(covariance)
    )


def _draw_prices(
    method: str,
    key: PRNGKeyArray,
    state: SelectionState,
    at: Section,
    k_inf: Array,
    posterior: Posterior,
    tuning: _Tuning,
) -> tuple[SelectionState, SelectionInfo]:
    log_model_prior = posterior.prior.models.log_prob
    module, arguments = {
        "gibbs": (gaussian_gibbs, ()),
        "gvs": (gvs, (tuning.pseudo_mean, tuning.pseudo_variance, log_model_prior)),
        "ssvs": (ssvs, (tuning.spike_variance, log_model_prior)),
        "rjmcmc": (reversible_jump, (log_model_prior,)),
    }[method]
    regression = at.price_regression(k_inf, posterior.moments)[0]
    return module.build_kernel()(
        key,
        state,
        regression,
        posterior.prior.price_variance,
        *arguments,
        constraint=lambda prices: is_stationary(at.p_transition(prices)),
    )
