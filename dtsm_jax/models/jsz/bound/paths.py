"""The shadow factors of posterior draws, for the analyses."""

import warnings

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine import shadow
from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.affine.bound import Forwards
from dtsm_jax.core.spec import Paths
from dtsm_jax.models.jsz.bound.levels import REMEDY
from dtsm_jax.models.jsz.observations import Observed, Observer
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

_MOST_PATHS = 2000
"""A path costs as much as a step of the sampler. So many leave a mean a fortieth of its sd off."""
_BATCH = 16


@in_float64
def shadow_paths(observer: Observer, models: AffineModel, data: Observed, dates: pd.DatetimeIndex) -> Paths:
    """Return the states for evenly spaced draws, without any that cannot price every date."""
    count = len(models.sigma)
    chosen = np.arange(min(count, _MOST_PATHS)) * count // min(count, _MOST_PATHS)
    factors = in_batches(lambda batch: _factors(observer, batch, data), take(models, chosen), _BATCH)
    is_unsolved = np.isnan(factors[..., 0])
    is_lost, worst = is_unsolved.any(axis=1), dates[is_unsolved.sum(axis=0).argmax()]
    words = f"{is_lost.sum():,} of {len(chosen):,} draws, no shadow rate gives the yields of {worst:%Y-%m-%d}"
    if is_lost.mean() > 0.5:
        raise InputError(f"In {words} under this lower bound. {REMEDY}")
    if is_lost.any():
        warnings.warn(f"In {words} or of another date. Those draws are left out.", stacklevel=8)
    macro = np.broadcast_to(data.macro, (len(factors), *data.macro.shape))
    return Paths(
        np.concatenate([factors, macro], axis=2)[~is_lost], dates, chosen[~is_lost], np.asarray(data.bound)
    )


@compiled
def _factors(observer: Observer, models: AffineModel, data: Observed) -> Array:
    def one_draw(forwards: Forwards) -> Array:
        bonds, start = (observer.weights, observer.periods), data.yields @ observer.weights.T
        return shadow.solve(
            forwards, *bonds, data.yields, data.bound, start, shadow.Accuracy(exact=2e-4)
        ).factors

    return jax.lax.map(one_draw, jax.vmap(observer.pricing)(models))
