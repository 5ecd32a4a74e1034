"""Draw from a model's posterior."""

import os
import warnings
from typing import Any

import jax

from dtsm_jax.core.model import Model, require_model
from dtsm_jax.estimation.shelf import Shelf, storage_key
from dtsm_jax.inference.chains import Run, Settings
from dtsm_jax.models.afns import samplers
from dtsm_jax.models.afns.model import AFNS
from dtsm_jax.models.futures import auto
from dtsm_jax.models.jsz import auto
from dtsm_jax.models.jsz.model import JSZ
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.loading import load
from dtsm_jax.storage.datasets import labelled
from dtsm_jax.support.checks import one_of, valid_seed, whole_number
from dtsm_jax.support.devices import find_devices
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import one_blas_thread

SAMPLERS = {
    "JSZ": ("auto", "gibbs", "gvs", "ssvs", "rjmcmc"),
    "AFNS": ("auto", "tarb", "tafb"),
    "FuturesAFNS": ("auto", "random_scan", "gvs"),
}

_FEWEST_DRAWS = 4
"""Split R-hat needs two draws in each half of a chain."""


def fit(
    model: Model,
    sampler: str = "auto",
    chains: int = 4,
    draws: int = 5000,
    seed: int = 0,
    progress: bool = True,
    *,
    warmup: int | None = None,
    proposals: str = "tailored",
    device: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Return draws from the model's posterior. Nothing needs tuning.

    Args:
        model: A model, such as `JSZ(panel)`.
        sampler: "auto" is by far the fastest. The others are the papers' own. JSZ has "gibbs" under fixed
            restrictions, and "gvs", "ssvs" and "rjmcmc" under selection. AFNS has "tarb" and "tafb".
            FuturesAFNS has "random_scan" under fixed restrictions, and "gvs".
        chains: How many chains to run.
        draws: How many draws each chain keeps.
        seed: The same seed gives the same draws.
        progress: Whether to show a progress bar in a terminal or a notebook.
        warmup: How many draws each chain discards first: by default enough for the sampler.
        proposals: With "random_walk", JSZ's block samplers draw φ and Σ as in Bauer (2015, section 2.5).
        device: Where to run, such as "cpu", "gpu" or "gpu:1". By default JAX chooses.
        checkpoint: A folder that keeps the run as it goes. The same call then resumes it, or loads its
            result.

    Warns:
        ConvergenceWarning: If the draws may not represent the posterior. The fit is returned all the same.
    """
    require_model(model)
    settings = checked_settings(chains, draws, warmup, seed, progress)
    with jax.default_device(find_devices(device)[0]):
        if checkpoint is None:
            result = fit_quietly(model, sampler, settings, proposals)
        elif (shelf := Shelf(checkpoint)).has(key := storage_key(model, sampler, settings, proposals)):
            result = load(shelf.path(key))
        else:
            result = fit_quietly(model, sampler, settings._replace(journal=shelf.journal(key)), proposals)
            try:
                shelf.put(key, result)
            except InputError as error:
                warnings.warn(f"The fit is finished, but not stored. {error}", stacklevel=2)
    if not result.converged:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=2)
    return result


def checked_settings(chains: Any, draws: Any, warmup: Any, seed: Any, progress: Any) -> Settings:
    """Return the settings of a run, provided that they make sense."""
    return Settings(
        chains=whole_number("chains", chains, 1),
        draws=whole_number("draws", draws, _FEWEST_DRAWS),
        warmup=None if warmup is None else whole_number("warmup", warmup, 0),
        seed=valid_seed(seed),
        progress=bool(progress),
    )


def fit_quietly(model: Model, sampler: str, settings: Settings, proposals: str = "tailored") -> Fit:
    """Return a fit, and leave it to the caller to look at its convergence."""
    require_model(model)
    if one_of("proposals", proposals, ("tailored", "random_walk")) != "tailored" and (
        sampler == "auto" or not isinstance(model, JSZ)
    ):
        raise InputError("proposals applies only to JSZ's block samplers, such as 'gvs'.")
    with one_blas_thread():
        run = _run(model, checked_sampler(sampler, model), settings, proposals)
    result = as_fit(model, run, sampler, settings)
    result.settings |= {"proposals": proposals} if proposals != "tailored" else {}
    return result


def as_fit(model: Model, run: Run, sampler: str, settings: Settings) -> Fit:
    """Return a sampler's output as a fit."""
    posterior = labelled({name: run.draws[name] for name in model._labels()[0]}, model)
    arguments = {name: getattr(settings, name) for name in ("chains", "draws", "warmup", "seed")}
    return Fit(model, posterior, labelled(run.stats, model), {"sampler": sampler, **arguments}, run.facts)


def checked_sampler(sampler: Any, model: Any) -> str:
    """Return the sampler's name, provided that it suits the model."""
    one_of("sampler", sampler, SAMPLERS[model._name])
    if sampler in ("gibbs", "random_scan") and model.is_selecting:
        raise InputError(
            f"The sampler {sampler!r} needs fixed restrictions. To select them, use 'auto' or 'gvs'."
        )
    if sampler in ("gvs", "ssvs", "rjmcmc") and not model.is_selecting:
        raise InputError(
            f"The sampler {sampler!r} selects restrictions, but this model's are fixed. Use 'auto' or "
            f"{SAMPLERS[model._name][1]!r}."
        )
    if sampler == "ssvs" and model.g <= 1:
        raise InputError(
            "The spike of 'ssvs' is narrower than its slab only if g exceeds 1. Use 'auto' or 'gvs'."
        )
    return sampler


@in_float64
def _run(model: Any, sampler: str, settings: Settings, proposals: str) -> Run:
    if sampler == "auto":
        return {"JSZ": auto, "AFNS": afns, "FuturesAFNS": auto}[model._name].sample(model, settings)
    if isinstance(model, AFNS):
        return samplers.sample_in_blocks(model, settings, sampler)
    from dtsm_jax.models.futures import scan  # BlackJAX takes a second to import.
    from dtsm_jax.models.jsz import blocks  # BlackJAX takes a second to import.

    if isinstance(model, JSZ):
        return blocks.sample(model, settings, sampler, proposals == "random_walk")
    if sampler == "random_scan":
        return scan.sample(model, settings)
    pilot = settings._replace(draws=max(settings.draws // 4, 100), seed=settings.seed // 2 + 2**61)
    return scan.sample(model, settings, [scan.sample(model._restricted("none"), pilot).draws], "gvs")
