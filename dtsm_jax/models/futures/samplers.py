"""The samplers of the futures model. The default integrates the factors out."""

import functools

import numpy as np

from dtsm_jax.core import risk_prices
from dtsm_jax.inference import independence
from dtsm_jax.inference.chains import Run, Sampler, Settings, preparing
from dtsm_jax.models.futures.design import N_FACTORS
from dtsm_jax.models.futures.spec import FuturesSpec


def samplers(spec: FuturesSpec) -> dict[str, Sampler]:
    """Return the default, and those of Bauer (2011)."""
    return {
        "auto": Sampler(functools.partial(_sample, spec)),
        "random_scan": Sampler(functools.partial(_scan, spec), needs="fixed"),
        "gvs": Sampler(functools.partial(_scan, spec), needs="selected"),
    }


def _sample(spec: FuturesSpec, settings: Settings) -> Run:
    with preparing(settings.progress):
        target = spec.target
    chains = independence.sample(target, settings, np.random.default_rng(settings.seed))
    draws = {name: values + 0.0 for name, values in chains.states.draw.items()}
    return chains.run(draws | {"gamma": chains.states.proposed.included[..., N_FACTORS:].astype(np.int8)})


def _scan(spec: FuturesSpec, settings: Settings) -> Run:
    """Run the random scan. Under selection, a pilot run of the unrestricted model gives the pseudo-prior."""
    from dtsm_jax.models.futures import scan  # BlackJAX takes a second to import.

    if not spec.is_selecting:
        return scan.sample(spec, settings)
    pilot = settings._replace(draws=max(settings.draws // 4, 100), seed=settings.seed // 2 + 2**61)
    unrestricted = spec.restricted(risk_prices.model_space("none", None, N_FACTORS**2)[2])
    return scan.sample(spec, settings, [scan.sample(unrestricted, pilot).draws], "gvs")
