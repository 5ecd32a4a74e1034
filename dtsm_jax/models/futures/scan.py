"""The random-scan sampler of Bauer (2011, section 2.5 and appendix C), composed from the public kernels.

Each iteration updates one block, chosen at random. One compiled loop serves the paper's four steps, which
differ only in how often each block is chosen. All chains choose the same block, so `vmap` runs only that one.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.random_walk import RWState
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from dtsm_jax.affine.kalman import sample_states
from dtsm_jax.core import risk_prices
from dtsm_jax.core.latent import collapsed
from dtsm_jax.core.priors import log_cholesky_jacobian
from dtsm_jax.core.spec import Params
from dtsm_jax.inference.chains import Run, Settings, preparing, run_chunks
from dtsm_jax.kernels import SelectionState, gvs, random_walk, variance_gibbs, wishart_walk
from dtsm_jax.models.futures.design import N_FACTORS, contract_loadings, is_admissible, q_transition
from dtsm_jax.models.futures.posterior import Posterior, Transitions, to_params, transitions
from dtsm_jax.models.futures.spec import FuturesSpec
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.small import cholesky

MOST_MODELS = 32

_ITERATIONS_PER_DRAW = 40
_CHUNK = 25
_WARMUP = 500
_N_PRICES = N_FACTORS * (N_FACTORS + 1)
_BLOCKS = ("factors", "rho", "lambda", "sigma", "sigma_e", "gamma", "jump")
_CHANCES = {
    "fixed": [0.1, 0.2, 0.5, 0.1, 0.1, 0.0, 0.0],
    "gvs": [0.1, 0.1, 0.1, 0.1, 0.1, 0.5, 0.0],
    "jump": [0.05, 0.1, 0.25, 0.05, 0.05, 0.0, 0.5],
}


class _Guides(NamedTuple):
    """Normal approximations to the risk prices in some models, padded to `MOST_MODELS`."""

    n_models: Scalar
    included: Bool[np.ndarray, "model 12"]
    means: Float[Numeric, "model 12"]
    roots: Float[Numeric, "model 12 12"]
    """Cholesky factors, with a one for each excluded price."""


class _Plan(NamedTuple):
    chances: Float[Numeric, " block"]
    groups: Float[Numeric, "12 12"]
    """Each row marks risk prices that take a random step together."""
    guides: _Guides


class _State(NamedTuple):
    rho: Array
    sigma: Array
    variance: Array
    prices: Array
    included: Array
    moments: Transitions
    gram: Array
    """Of the factors on the dates when each contract is seen, by phase and contract."""
    cross: Array
    scales: Array
    """Those of each group of risk prices, then of ρ and of Σ."""


def sample(
    spec: FuturesSpec, settings: Settings, guides: list[Params] | None = None, mode: str = "fixed"
) -> Run:
    """Run the chains. "gvs" takes the unrestricted draws as its guide, and "jump" those of each model."""
    with preparing(settings.progress):
        target, rng = spec.target, np.random.default_rng(settings.seed)
        is_unrestricted = mode == "fixed" and spec.models.forced_in.all()
        groups = (
            np.eye(_N_PRICES)[np.arange(_N_PRICES) // N_FACTORS].T if is_unrestricted else np.eye(_N_PRICES)
        )
        groups[N_FACTORS:] *= mode != "gvs"
        plan = _Plan(np.array(_CHANCES[mode]), groups, _guides(guides or []))
        state = _start(
            spec,
            plan.guides.included[0] if mode == "jump" else target.models.forced_in,
            settings.chains,
            rng,
        )
    key, skipped = (
        jax.random.key(settings.seed),
        math.ceil((_WARMUP if settings.warmup is None else settings.warmup) / _CHUNK),
    )

    def advance(state: _State, chunk: int) -> tuple[_State, tuple]:
        return _advance(
            target.data,
            plan,
            state,
            (chunk < skipped) * 0.3 / (1 + chunk),
            chunk == 0,
            jax.random.fold_in(key, chunk),
        )

    output = run_chunks(
        advance, state, range(skipped + math.ceil(settings.draws / _CHUNK)), "Sampling", settings
    )[1]
    draws, (accepted, tried) = take(output, np.s_[:, skipped * _CHUNK : skipped * _CHUNK + settings.draws])
    rates = {
        f"acceptance_rate_{name}": accepted[..., index] / tried[..., index].mean()
        for index, name in enumerate(_BLOCKS)
        if name in ("rho", "lambda", "sigma", "jump") and tried[..., index].any()
    }
    return Run(draws | {"gamma": draws["gamma"].astype(np.int8)}, rates, {})


def _guides(fits: list[Params]) -> _Guides:
    included, means = np.zeros((MOST_MODELS, _N_PRICES), bool), np.zeros((MOST_MODELS, _N_PRICES))
    roots = np.tile(np.eye(_N_PRICES), (MOST_MODELS, 1, 1))
    for index, draws in enumerate(fits):
        prices = risk_prices.join_draws(draws["lambda0"], draws["lambda1"]).reshape(-1, _N_PRICES)
        included[index], means[index] = prices.any(axis=0), prices.mean(axis=0)
        roots[index] = np.linalg.cholesky(np.cov(prices.T) + np.diag(np.where(included[index], 1e-12, 1.0)))
    return _Guides(np.int64(len(fits)), included, means, roots)


def _start(spec: FuturesSpec, included: np.ndarray, chains: int, rng: np.random.Generator) -> _State:
    """Return states scattered about the mode, with λ = 0. The first iteration draws the factors."""
    target, n_dates = spec.target, len(spec.panel)
    positions = target.start + rng.standard_normal((chains, len(target.start))) / np.sqrt(n_dates)
    shared = jax.vmap(lambda position: to_params(position, target.data.reference)[0])(positions)
    steps = np.r_[
        np.repeat(np.diag(target.data.guide.gram) ** -0.5, N_FACTORS),
        (1 - shared["rho"][0]) / n_dates**0.5,
        n_dates**-0.5,
    ]
    cells = np.atleast_2d(spec.design.first_days).shape
    rest = (
        np.zeros(_N_PRICES),
        included,
        target.data.guide,
        np.zeros((*cells, 3, 3)),
        np.zeros((*cells, 3)),
        steps,
    )
    return _State(
        shared["rho"],
        shared["sigma"],
        shared["sigma_e"] ** 2,
        *jax.tree.map(lambda each: np.stack([each] * chains), rest),
    )


@compiled
def _advance(
    posterior: Posterior, plan: _Plan, states: _State, gain: Array, is_first: Array, key: PRNGKeyArray
) -> tuple[_State, tuple]:
    block_key, chain_key = jax.random.split(key)
    blocks = jax.random.choice(block_key, len(_BLOCKS), (_CHUNK, _ITERATIONS_PER_DRAW), p=plan.chances)
    blocks = blocks.at[0, 0].multiply(~is_first)
    updates = [
        functools.partial(update, posterior, plan, gain)
        for update in (_factors, _rho, _prices, _sigma, _variance, _select, _jump)
    ]

    def iterate(state: _State, turn: tuple) -> tuple[_State, Array]:
        return jax.lax.switch(turn[0], updates, state, turn[1])

    def draw(state: _State, turns: tuple) -> tuple[_State, tuple]:
        state, accepted = jax.lax.scan(iterate, state, turns)
        chosen = jax.nn.one_hot(turns[0], len(_BLOCKS))
        return state, (
            _params(state) | {"gamma": state.included[N_FACTORS:]},
            (accepted @ chosen, chosen.sum(axis=0)),
        )

    def chain(state: _State, key: PRNGKeyArray) -> tuple[_State, tuple]:
        return jax.lax.scan(draw, state, (blocks, jax.random.split(key, blocks.shape)))

    return jax.vmap(chain)(states, jax.random.split(chain_key, len(states.rho)))


def _params(state: _State) -> dict[str, Array]:
    lambda0, lambda1 = risk_prices.split(state.prices)
    return {
        "rho": state.rho,
        "sigma": state.sigma,
        "sigma_e": jnp.sqrt(state.variance),
        "lambda0": lambda0,
        "lambda1": lambda1,
    }


def _is_allowed(state: _State) -> Array:
    return (
        is_admissible(q_transition(state.rho) + state.sigma @ risk_prices.split(state.prices)[1])
        & (state.rho > 0)
        & (state.rho < 1)
    )


def _log_density(posterior: Posterior, state: _State) -> Array:
    """Return the prior times the likelihood of the factors."""
    regression, at_zero = state.moments.regression(state.rho, state.sigma)
    value = (
        at_zero
        + regression.log_likelihood(state.prices)
        + posterior.prior.log_prob(_params(state), state.included)
    )
    return jnp.where(_is_allowed(state), value, -jnp.inf)


def _sum_of_squares(posterior: Posterior, state: _State) -> Array:
    design = posterior.design
    slope = contract_loadings(state.rho, jnp.atleast_2d(design.first_days), design.quarter.days)
    return jnp.nansum(design.observations**2) + jnp.sum(
        slope * ((state.gram * slope[..., None]).sum(axis=-2) - 2 * state.cross)
    )


def _factors(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    design = posterior.design
    path = sample_states(key, *collapsed(design.state_space(_params(state)), design.observations))
    is_seen, rates = 1.0 * ~jnp.isnan(design.observations), jnp.nan_to_num(design.observations)
    phase = (
        jnp.ones((len(path), 1)) if design.phases is None else jax.nn.one_hot(design.phases, len(state.gram))
    )
    gram, cross = (
        jnp.einsum("tp,tj,ta,tb->pjab", phase, is_seen, path, path),
        jnp.einsum("tp,tj,ta->pja", phase, rates, path),
    )
    return state._replace(moments=transitions(path), gram=gram, cross=cross), jnp.ones(())


def _rho(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    def log_density(rho: Array) -> Array:
        moved = state._replace(rho=rho)
        return _log_density(posterior, moved) - _sum_of_squares(posterior, moved) / (2 * state.variance)

    (rho, _), info = random_walk.build_kernel()(
        key, random_walk.init(state.rho, log_density), log_density, state.scales[-2]
    )
    scales = state.scales.at[-2].set(random_walk.tune(state.scales[-2], info.is_accepted, gain))
    return state._replace(rho=rho, scales=scales), 1.0 * info.is_accepted


def _prices(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    regression = state.moments.regression(state.rho, state.sigma)[0]

    def log_density(prices: Array) -> Array:
        value = regression.log_likelihood(prices) - prices @ prices / (2 * posterior.prior.price_variance)
        return jnp.where(_is_allowed(state._replace(prices=prices)), value, -jnp.inf)

    def step(current: RWState, turn: tuple) -> tuple[RWState, Array]:
        moved, info = random_walk.build_kernel()(turn[0], current, log_density, turn[1])
        return moved, info.is_accepted

    scales, groups = state.scales[:_N_PRICES], plan.groups * state.included
    turns = jax.random.split(key, _N_PRICES), groups * scales[:, None]
    (prices, _), is_accepted = jax.lax.scan(step, random_walk.init(state.prices, log_density), turns)
    is_real = groups.any(axis=1)
    scales = state.scales.at[:_N_PRICES].set(random_walk.tune(scales, is_accepted, gain * is_real))
    return state._replace(prices=prices, scales=scales), jnp.sum(1.0 * is_accepted * is_real) / is_real.sum()


def _sigma(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    def log_density(covariance: Array) -> Array:
        sigma = cholesky(covariance)
        return _log_density(posterior, state._replace(sigma=sigma)) - log_cholesky_jacobian(sigma)

    current = wishart_walk.init(state.sigma @ state.sigma.T, log_density)
    (covariance, _), info = wishart_walk.build_kernel()(key, current, log_density, state.scales[-1])
    scales = state.scales.at[-1].set(random_walk.tune(state.scales[-1], info.is_accepted, gain))
    return state._replace(
        sigma=jnp.where(info.is_accepted, cholesky(covariance), state.sigma), scales=scales
    ), 1.0 * info.is_accepted


def _variance(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    count, prior = jnp.isfinite(posterior.design.observations).sum(), posterior.prior.shocks
    arguments = _sum_of_squares(posterior, state), count, prior.error_shape, prior.error_scale
    (variance,), _ = variance_gibbs.build_kernel()(key, variance_gibbs.init(state.variance), *arguments)
    return state._replace(variance=variance), jnp.ones(())


def _select(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    (prices, included), _ = gvs.build_kernel()(
        key,
        SelectionState(state.prices, state.included),
        state.moments.regression(state.rho, state.sigma)[0],
        jnp.full(_N_PRICES, posterior.prior.price_variance),
        plan.guides.means[0],
        jnp.sum(plan.guides.roots[0] ** 2, axis=1),
        posterior.prior.models.log_prob,
        lambda prices: _is_allowed(state._replace(prices=prices)),
    )
    return state._replace(prices=prices, included=included), jnp.ones(())


def _jump(
    posterior: Posterior, plan: _Plan, gain: Array, state: _State, key: PRNGKeyArray
) -> tuple[_State, Array]:
    """Propose another model, with all of its risk prices from their normal approximation (equation 16)."""
    guides, (model_key, price_key, accept_key) = plan.guides, jax.random.split(key, 3)
    here = jnp.argmax((guides.included == state.included).all(axis=1))
    there = (here + jax.random.randint(model_key, (), 1, guides.n_models)) % guides.n_models
    noise = guides.included[there] * jax.random.normal(price_key, (_N_PRICES,))
    proposed = state._replace(
        prices=guides.included[there] * (guides.means[there] + guides.roots[there] @ noise),
        included=guides.included[there],
    )

    def log_weight(each: _State, index: Array) -> Array:
        root = guides.roots[index]
        scores = jax.scipy.linalg.solve_triangular(root, each.prices - guides.means[index], lower=True)
        log_guide = jnp.sum(each.included * (jax.scipy.stats.norm.logpdf(scores) - jnp.log(jnp.diag(root))))
        return _log_density(posterior, each) + posterior.prior.models.log_prob(each.included) - log_guide

    is_taken = jnp.log(jax.random.uniform(accept_key)) < log_weight(proposed, there) - log_weight(state, here)
    return jax.tree.map(functools.partial(jnp.where, is_taken), proposed, state), 1.0 * is_taken
