"""The samplers of AFNS: the default, and those of Chib and Kang (2016, section 4.4)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from dtsm_jax.affine.kalman import sample_states
from dtsm_jax.inference import independence, warmup
from dtsm_jax.inference.chains import Run, Sampler, Settings, preparing, run_chunks
from dtsm_jax.inference.importance import Weigher
from dtsm_jax.inference.modes import find_modes
from dtsm_jax.models.afns import coordinates
from dtsm_jax.models.afns.posterior import Posterior
from dtsm_jax.models.afns.spec import AFNSSpec
from dtsm_jax.support.batching import take
from dtsm_jax.support.compiled import compiled

_CHUNK = 10
_WARMUP = 100
_DIFFERENCE = 0.01


class _Tuning(NamedTuple):
    anchor: Array
    scale: Array


def samplers(spec: AFNSSpec) -> dict[str, Sampler]:
    """Return the samplers by name."""
    blocks = {
        method: Sampler(functools.partial(_sample_in_blocks, spec, method)) for method in ("tarb", "tafb")
    }
    return {"auto": Sampler(functools.partial(sample, spec)), **blocks}


def sample(spec: AFNSSpec, settings: Settings, n_dates: int | None = None) -> Run:
    """Run the batched independence sampler on the posterior given the first dates."""
    chains = independence.sample(spec.target(n_dates), settings, np.random.default_rng(settings.seed))
    return chains.run(chains.states.draw)


def _sample_in_blocks(spec: AFNSSpec, method: str, settings: Settings) -> Run:
    """Run "tarb" or "tafb", from draws of a heavy-tailed approximation at the mode."""
    with preparing(settings.progress):
        weigher = Weigher(spec.target(), settings.seed)
        modes = find_modes(weigher.target, settings.seed)
        first = warmup.first_proposal(weigher, modes.peaks[0])
        drawn = warmup.draw_usable(weigher, first, math.ceil(settings.chains / 100))[0].proposed.position
    anchor = np.r_[first.centre, first.slopes[:, 0]]
    tuning, key = _Tuning(anchor, 0.3 * drawn.std(axis=0)), jax.random.split(jax.random.key(settings.seed))[0]

    design = spec.design._replace(schedule=spec.design.schedule.as_one_run())
    posterior = weigher.target.data._replace(design=design)

    def advance(positions: np.ndarray, chunk: int) -> tuple[np.ndarray, tuple]:
        return _advance(method, posterior, tuning, positions, jax.random.fold_in(key, chunk))

    skipped = _WARMUP if settings.warmup is None else settings.warmup
    chunks = range(math.ceil((skipped + settings.draws) / _CHUNK))
    output = run_chunks(advance, drawn[: settings.chains], chunks, "Sampling", settings)[1]
    draws, stats = take(output, np.s_[:, skipped : skipped + settings.draws])
    return Run(draws, stats, modes.facts())


@functools.partial(compiled, static=[0])
def _advance(
    method: str, posterior: Posterior, tuning: _Tuning, positions: Array, key: PRNGKeyArray
) -> tuple[Array, tuple]:
    def chain(position: Array, key: PRNGKeyArray) -> tuple[Array, tuple]:
        return jax.lax.scan(
            functools.partial(_sweep, method, posterior, tuning), position, jax.random.split(key, _CHUNK)
        )

    return jax.vmap(chain)(positions, jax.random.split(key, len(positions)))


def _sweep(
    method: str, posterior: Posterior, tuning: _Tuning, position: Array, key: PRNGKeyArray
) -> tuple[Array, tuple]:
    """Draw θ with the factors integrated out, then the factors, then the error variances."""
    from dtsm_jax.kernels import tarb, variance_gibbs  # BlackJAX takes a second to import.

    design, (block_key, factor_key, error_key) = posterior.design, jax.random.split(key, 3)
    *blocks, (_, errors) = coordinates.places(design.layout).items()
    size, n_yields = len(position) - len(errors), len(errors)

    @jax.jit  # So that it is traced once for all its uses.
    def log_density(theta: Array) -> Array:
        return posterior.log_density(jnp.concatenate([theta, position[size:]]))[0]

    kernel = tarb.build_kernel(
        [index.tolist() for _, index in blocks] if method == "tafb" else None,
        n_searches=1,
        difference=_DIFFERENCE,
    )
    moved, info = kernel(
        block_key,
        tarb.init(position[:size], log_density),
        log_density,
        tuning.anchor[:size],
        tuning.scale[:size],
    )
    params = coordinates.to_params(position.at[:size].set(moved.position), design.layout)[0]

    system = design.state_space(params)
    residuals = (
        design.observations - system.measurement.at(sample_states(factor_key, system, design.observations))
    )[:, :n_yields]
    (variances,), _ = variance_gibbs.build_kernel()(
        error_key,
        variance_gibbs.init(params["sigma_e"] ** 2),
        jnp.nansum(residuals**2, axis=0),
        jnp.isfinite(residuals).sum(axis=0),
        *posterior.prior.error_variance,
    )
    stats = {f"acceptance_rate_{name}": jnp.mean(1.0 * info.is_accepted[index]) for name, index in blocks}
    return jnp.concatenate([moved.position, jnp.log(variances) / 2]), (
        params | {"sigma_e": jnp.sqrt(variances)},
        stats,
    )
