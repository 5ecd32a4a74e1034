"""NumPyro's No-U-Turn sampler, started and scaled at the best mode, and run in chunks."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.hmc import HMCState, hmc

from dtsm_jax.inference.chains import Run, Settings, preparing, run_chunks
from dtsm_jax.inference.modes import find_modes
from dtsm_jax.inference.target import Target
from dtsm_jax.support.batching import take
from dtsm_jax.support.precision import in_float64, to_numpy
from dtsm_jax.support.threads import in_threads

_CHUNK = 50
_WARMUP = 500
_N_CANDIDATES = 256


def sample(target: Target, settings: Settings) -> Run:
    """Run the chains on a target with no indicators, in coordinates that the mode's curvature whitens."""
    none, skipped = np.empty(0, bool), _WARMUP if settings.warmup is None else settings.warmup
    device = jax.default_device.value

    def potential(whitened: Array) -> Array:
        return -target.density(target.data, peak.position + root @ whitened, none, none)[0]

    init_kernel, step = hmc(potential, algo="NUTS")

    @jax.jit
    def start(whitened: Array, key: Array) -> HMCState:
        """Adapt only the scales. The first window has too few draws for a dense matrix of full rank."""
        return init_kernel(whitened, skipped, step_size=0.3, rng_key=key)

    @jax.jit
    def chunk_of(state: HMCState) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
        def one(state: HMCState, _: None) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
            state = step(state)
            stats = {"acceptance_rate": state.accept_prob, "diverging": state.diverging}
            return state, (state.z, stats | {"energy": state.energy, "n_steps": state.num_steps})

        return jax.lax.scan(one, state, length=_CHUNK)

    @in_float64
    def one_chain(state: HMCState) -> tuple[HMCState, tuple[Array, dict[str, Array]]]:
        with jax.default_device(device):
            return to_numpy(chunk_of(state))

    def advance(states: list[HMCState], _: int) -> tuple[list[HMCState], tuple]:
        following, outputs = zip(*in_threads(one_chain, states), strict=True)
        return list(following), jax.tree.map(lambda *each: np.stack(each), *outputs)

    with preparing(settings.progress):
        modes = find_modes(target, settings.seed)
        peak, root = modes.peaks[0], np.linalg.cholesky(modes.peaks[0].covariance(1.5))
        points = np.random.default_rng(settings.seed).standard_normal((_N_CANDIDATES, len(root)))
        heights = target.evaluate(peak.position + points @ root.T, none)[0]
        points = np.resize(
            points[heights >= np.median(heights[np.isfinite(heights)])], (settings.chains, len(root))
        )
        keys = jax.random.key_data(jax.random.split(jax.random.key(settings.seed), settings.chains))
        states = [to_numpy(start(jnp.asarray(point), key)) for point, key in zip(points, keys, strict=True)]
        chunk_of.lower(states[0]).compile()

    chunks = range(math.ceil((skipped + settings.draws) / _CHUNK))
    output = run_chunks(advance, states, chunks, "Sampling", settings)[1]
    whitened, stats = take(output, np.s_[:, skipped : skipped + settings.draws])
    draws = target.evaluate(peak.position + np.concatenate(whitened) @ root.T, none)[1]
    by_chain = {name: each.reshape(settings.chains, -1, *each.shape[1:]) for name, each in draws.items()}
    return Run(by_chain, stats, modes.facts())
