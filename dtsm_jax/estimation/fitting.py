"""Draw from a model's posterior."""

import os
import warnings

import jax

from dtsm_jax.core.model import Model, require_model, samplers_of
from dtsm_jax.estimation.shelf import Shelf, storage_key
from dtsm_jax.inference.chains import Run, Sampler, Settings
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.results.summary import alarms
from dtsm_jax.storage.datasets import labelled
from dtsm_jax.support.checks import one_of, valid_seed, whole_number
from dtsm_jax.support.devices import Device, find_devices
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import one_blas_thread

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
    device: Device = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    """Return draws from the model's posterior. Nothing needs tuning.

    Args:
        model: A model, such as `JSZ(panel)`.
        sampler: "auto" is by far the fastest. "nuts" runs NumPyro on any model with fixed restrictions.
            `model.samplers()` lists the papers' own too.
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
    settings = checked_settings(chains, draws, warmup, seed, progress)._replace(proposals=proposals)
    with jax.default_device(find_devices(device)[0]):
        if checkpoint is None:
            result = fit_quietly(model, sampler, settings)
        elif (shelf := Shelf(checkpoint)).has(key := storage_key(model, sampler, settings)):
            result = shelf.get(key)
        else:
            result = fit_quietly(model, sampler, settings._replace(journal=shelf.journal(key)))
            try:
                shelf.put(key, result)
            except InputError as error:
                warnings.warn(f"The fit is finished, but not stored. {error}", stacklevel=2)
    return warn_unless_converged(result)


def checked_settings(
    chains: object, draws: object, warmup: object, seed: object, progress: object
) -> Settings:
    """Return the settings of a run, provided that they make sense."""
    return Settings(
        chains=whole_number("chains", chains, 1),
        draws=whole_number("draws", draws, _FEWEST_DRAWS),
        warmup=None if warmup is None else whole_number("warmup", warmup, 0),
        seed=valid_seed(seed),
        progress=bool(progress),
    )


def fit_quietly(model: Model, sampler: str, settings: Settings) -> Fit:
    """Return a fit, and leave it to the caller to look at its convergence."""
    require_model(model)
    with one_blas_thread():
        run = in_float64(checked_sampler(sampler, model, settings.proposals).run)(settings)
    return as_fit(model, run, sampler, settings)


def as_fit(model: Model, run: Run, sampler: str, settings: Settings) -> Fit:
    """Return a sampler's output as a fit."""
    chains, draws, warmup, seed = settings[:4]
    arguments = RunSettings(sampler=sampler, chains=chains, draws=draws, warmup=warmup, seed=seed)
    if settings.proposals != "tailored":
        arguments["proposals"] = settings.proposals
    return labelled_fit(model, run, arguments)


def labelled_fit(model: Model, run: Run, settings: RunSettings) -> Fit:
    """Return draws as a fit, with the model's labels."""
    posterior = labelled({name: run.draws[name] for name in model.spec.labels()[0]}, model)
    stats = labelled(run.stats, model) if run.stats else posterior[["chain", "draw"]]
    return Fit(model, posterior, stats, settings, run.facts)


def checked_sampler(name: str, model: Model, proposals: str = "tailored") -> Sampler:
    """Return the sampler of that name, provided that it suits the model."""
    samplers = samplers_of(model)
    sampler, unsuited = (
        samplers[one_of("sampler", name, samplers)],
        "fixed" if model.is_selecting else "selected",
    )
    if one_of("proposals", proposals, ("tailored", "random_walk")) != "tailored" and not sampler.has_walks:
        raise InputError("proposals applies only to JSZ's block samplers, such as 'gvs'.")
    if sampler.needs == unsuited:
        others = [
            repr(other) for other, each in samplers.items() if each.needs != unsuited and not each.refusal
        ]
        remedy = (
            f"use {' or '.join(others)}" if others else "run NumPyro yourself, and call dtsm.from_numpyro"
        )
        raise InputError(
            f"The sampler {name!r} needs fixed restrictions. To select them, {remedy}."
            if model.is_selecting
            else f"The sampler {name!r} selects restrictions, but this model's are fixed. For that, {remedy}."
        )
    if sampler.refusal:
        raise InputError(sampler.refusal)
    return sampler


def warn_unless_converged(result: Fit) -> Fit:
    """Return a fit, with a warning to the user if its draws may not represent the posterior or the data."""
    for alarm in alarms(result):
        warnings.warn(alarm, stacklevel=3)
    if not result.converged:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=3)
    return result
