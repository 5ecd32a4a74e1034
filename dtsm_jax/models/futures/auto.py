"""The default sampler for futures: independence Metropolis-Hastings with the factors integrated out."""

import numpy as np

from dtsm_jax.inference import independence
from dtsm_jax.inference.chains import Run, Settings, preparing
from dtsm_jax.models.futures.design import N_FACTORS
from dtsm_jax.models.futures.model import FuturesAFNS


def sample(model: FuturesAFNS, settings: Settings) -> Run:
    """Run the chains."""
    with preparing(settings.progress):
        target = model._target
    chains = independence.sample(target, settings, np.random.default_rng(settings.seed))
    draws = {name: values + 0.0 for name, values in chains.states.draw.items()}
    return chains.run(draws | {"gamma": chains.states.proposed.included[..., N_FACTORS:].astype(np.int8)})
