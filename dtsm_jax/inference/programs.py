"""A NumPyro program as a target, so that the search for modes and the samplers serve it like any other."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import util
from numpyro.primitives import Message

from dtsm_jax.inference import independence, nuts
from dtsm_jax.inference.chains import Run, Settings, preparing
from dtsm_jax.inference.indicators import NO_INDICATORS
from dtsm_jax.inference.target import BATCH, Target
from dtsm_jax.support.errors import InputError

Result = TypeVar("Result")
Program = Callable[[], object]

_MOST_CURVED = 10
_N_STARTS = 24
_LANES = 64
"""Small enough that jaxlib does not spread a user's linear algebra over threads, which can deadlock."""


_handling = threading.RLock()
"""NumPyro has one stack of handlers for all threads, so only one may run a program at a time."""


def sample(program: Program, names: Sequence[str], method: str, settings: Settings) -> Run:
    """Return draws of the named sites, by "auto" or by "nuts"."""
    with preparing(settings.progress):
        target = target_of(program, names, settings.seed)
    if method == "nuts":
        return nuts.sample(target, settings)
    chains = independence.sample(target, settings, np.random.default_rng(settings.seed))
    return chains.run(chains.states.draw)


def target_of(
    program: Program,
    names: Sequence[str],
    seed: int,
    objective: Callable[[Mapping[str, Array]], Array] | None = None,
) -> Target:
    """Return a program's posterior in unconstrained coordinates, or an `objective` on its support.

    The search for modes starts at the best of many draws from the prior and from around the origin.
    """
    origin, unravel = ravel_pytree(free_sites(program))

    def density(data: None, position: Array, included: Array, noise: Array) -> tuple[Array, Array, dict]:
        with _handling:
            sites = util.constrain_fn(program, (), {}, unravel(position), return_deterministic=True)
            value = -util.potential_energy(program, (), {}, unravel(position))
        draw = {name: sites[name] for name in names}
        if objective:
            value = jnp.where(jnp.isfinite(value), objective(draw), -jnp.inf)
        return value, jnp.ones(()), draw

    size, from_prior = len(origin), _prior_positions(program)
    target = Target(density, None, NO_INDICATORS, np.zeros(size), min(size - 1, _MOST_CURVED) or 1, _LANES)

    def best_of_many(_: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        points = np.r_[from_prior(int(rng.integers(2**62))), rng.uniform(-2, 2, (BATCH, size))][:BATCH]
        heights = target.evaluate(points, np.empty(0, bool))[0]
        if not np.isfinite(heights).any():
            raise InputError(
                f"The posterior has no density at any of {BATCH} draws from the prior. Check that the prior "
                "allows P dynamics with no root above one, and that the model's arrays are finite."
            )
        return points[np.argsort(-heights)[: min(_N_STARTS, np.isfinite(heights).sum())]]

    return target._replace(
        start=best_of_many(target.start, np.random.default_rng([seed, 3]))[0], scatter=best_of_many
    )


def free_sites(program: Program) -> dict[str, Array]:
    """Return zeros in the unconstrained shape of each site that the program draws."""
    sites = {name: site for name, site in _probed(program)[1].items() if _is_free(site)}
    if discrete := [name for name, site in sites.items() if site["fn"].support.is_discrete]:
        raise InputError(
            f"This sampler needs continuous parameters, but {discrete[0]!r} is discrete. Fix it, or run one "
            "of NumPyro's samplers for discrete sites and pass the result to dtsm.from_numpyro."
        )
    return {name: jnp.zeros(_unconstrained_shape(site)) for name, site in sites.items()}


def run_at_probe(program: Callable[[], Result]) -> tuple[Result, list[float]]:
    """Return what a program does at one fixed point, and each site's log density there."""
    result, sites = _probed(program)
    drawn = [site for site in sites.values() if site["type"] == "sample"]
    return result, [float(jnp.sum(site["fn"].log_prob(site["value"]))) for site in drawn]


def log_density_at(program: Program, values: Mapping[str, Array]) -> Array:
    """Return a program's log density at given values of its sites."""
    with _handling:
        return util.log_density(program, (), {}, dict(values))[0]


def _probed(program: Callable[[], Result]) -> tuple[Result, dict[str, Message]]:
    def fixed(site: Message) -> Array | None:
        if not _is_free(site):
            return None
        if site["fn"].support.is_discrete:
            return jnp.ones(site["fn"].shape(), int)
        rng = np.random.default_rng(list(site["name"].encode()))  # So that no two sites are alike.
        return biject_to(site["fn"].support)(jnp.asarray(rng.uniform(0.1, 0.3, _unconstrained_shape(site))))

    with _handling, handlers.trace() as sites, handlers.substitute(substitute_fn=fixed):
        return program(), sites


def _is_free(site: Message) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _unconstrained_shape(site: Message) -> tuple[int, ...]:
    return biject_to(site["fn"].support).inverse_shape(
        site["fn"].shape(site["kwargs"].get("sample_shape") or ())
    )


def _prior_positions(program: Program) -> Callable[[int], np.ndarray]:
    """Return a function from a seed to draws from the prior, or to the origin if that is improper."""

    def one(key: Array) -> Array:
        with _handling:
            sites = handlers.trace(handlers.seed(program, key)).get_trace()
        free = {name: site for name, site in sites.items() if _is_free(site)}
        return ravel_pytree(
            {name: biject_to(site["fn"].support).inv(site["value"]) for name, site in free.items()}
        )[0]

    many = jax.jit(lambda seed: jax.lax.map(one, jax.random.split(jax.random.key(seed), 3 * BATCH // 4)))

    def positions(seed: int) -> np.ndarray:
        try:
            return np.nan_to_num(many(seed), posinf=0.0, neginf=0.0)
        except NotImplementedError:
            return np.zeros((1, len(ravel_pytree(free_sites(program))[0])))

    return positions
