"""The four-step model selection of Bauer (2011, section 2.5)."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from dtsm_jax.analysis import moments
from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import require_model
from dtsm_jax.estimation.fitting import as_fit, checked_settings
from dtsm_jax.inference.evidence import local_evidence
from dtsm_jax.models.futures import posterior
from dtsm_jax.models.futures.design import N_FACTORS
from dtsm_jax.models.futures.model import FuturesAFNS
from dtsm_jax.results.fit import Fit
from dtsm_jax.support.checks import positive_number
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import one_blas_thread

_LONG_RUN = 2**24
_BATCHES = 8
_SAMPLERS = {"fixed": "random_scan", "gvs": "gvs", "jump": "reversible_jump"}


@dataclasses.dataclass(frozen=True)
class ModelSelection:
    """The outcome of `select_models`.

    Attributes:
        table: The paper's Table 2, by model: its `frequency` under GVS, the largest `eigenvalue` of Φ, the
            `long_run_revision` of expected short rates after a unit level shock, and its probability among
            these models by `gvs`, `laplace`, `candidate` and `reversible_jump`.
        errors: The Monte Carlo errors of those four probabilities.
        fits: The fit of each model, by name. The unrestricted one comes first.
        averaged: The reversible-jump fit, which averages over the models that made the cut.
    """

    table: pd.DataFrame
    errors: pd.DataFrame
    fits: dict[str, Fit]
    averaged: Fit


@in_float64
def select_models(
    model: FuturesAFNS,
    bayes_factor: float = 20,
    *,
    chains: int = 4,
    draws: int = 1250,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> ModelSelection:
    """Fit the unrestricted model, run GVS, fit each model that makes the cut, and jump among those.

    The cut is at posterior odds of `bayes_factor`, which is the Bayes factor under the default model prior.
    Every step uses the random-scan sampler. `fit` gives the same probabilities far sooner.
    """
    from dtsm_jax.models.futures import scan  # BlackJAX takes a second to import.

    require_model(model, FuturesAFNS)
    if not model.is_selecting or positive_number("bayes_factor", bayes_factor) < 1:
        raise InputError("This needs restrictions='select', and a bayes_factor of at least 1.")
    settings, seeds = checked_settings(chains, draws, warmup, seed, progress), np.random.default_rng(seed)

    doubtful: list[str] = []

    def run(free: str | Sequence[int], guides: list[Fit], mode: str) -> Fit:
        own, each = settings._replace(seed=int(seeds.integers(2**62))), model.replace(restrictions=free)
        with one_blas_thread():
            found = scan.sample(
                model.spec.restricted(each.spec.models), own, [guide.record.params for guide in guides], mode
            )
        fit = as_fit(each, found, _SAMPLERS[mode], own)
        if not fit.converged:
            doubtful.append(f"{_SAMPLERS[mode]} on {fit.model_probabilities().index[0]}")
        return fit

    unrestricted = run("none", [], "fixed")
    visits = run("select", [unrestricted], "gvs").model_probabilities()
    kept = visits[visits["odds"] <= bayes_factor].head(scan.MOST_MODELS)
    whole = unrestricted.model_probabilities().index[0]
    fits = {whole: unrestricted} | {
        name: run(free, [], "fixed") for name, free in kept["free"].items() if name != whole
    }
    averaged = (
        run("select", [fits[name] for name in kept.index], "jump") if len(kept) > 1 else fits[kept.index[0]]
    )

    if doubtful:
        words = (
            f"These runs have not converged: {', '.join(doubtful)}. Raise draws, or compare with dtsm.fit."
        )
        warnings.warn(words, ConvergenceWarning, stacklevel=3)

    columns = ["probability", "mcse"]
    estimates = {
        "gvs": kept[columns] / kept["probability"].sum(),
        **_by_evidence(model, fits),
        "reversible_jump": averaged.model_probabilities()[columns],
    }
    both = pd.concat(
        {name: each.reindex(list(fits), fill_value=0.0) for name, each in estimates.items()}, axis=1
    )
    table = pd.DataFrame({name: _long_run(fit) for name, fit in fits.items()}).T
    table.insert(0, "frequency", visits["probability"].reindex(list(fits), fill_value=0.0))
    probabilities, errors = (both.xs(name, axis=1, level=1) for name in columns)
    return ModelSelection(
        table.join(probabilities).rename_axis("model"), errors.rename_axis("model"), fits, averaged
    )


def _long_run(fit: Fit) -> dict[str, float]:
    """Return posterior medians, since the revision may have no mean. Without a unit root it is zero."""
    short_rate, _, p, _ = fit.record.draws.model
    revision = np.sum(short_rate.slope * np.linalg.matrix_power(p.transition, _LONG_RUN)[..., 0], axis=1)
    return {
        "eigenvalue": np.median(moments.largest_root(p.transition)),
        "long_run_revision": np.median(revision),
    }


def _by_evidence(model: FuturesAFNS, fits: dict[str, Fit]) -> dict[str, pd.DataFrame]:
    """Return the models' probabilities from their evidence.

    The errors are the jackknife's, over runs of draws.
    """
    target, rows = model.spec.exact_target(), []
    for fit in fits.values():
        params, free = fit.record.params, np.r_[np.ones(N_FACTORS, bool), fit.sample.included[0, 0]]
        shared = posterior.from_params(params, target.data.reference)
        is_used = np.r_[np.ones(shared.shape[1], bool), free]
        points = np.column_stack([shared, risk_prices.join_draws(params["lambda0"], params["lambda1"])])[
            :, is_used
        ]

        def log_density(
            some: np.ndarray, is_used: np.ndarray = is_used, free: np.ndarray = free
        ) -> np.ndarray:
            return target.evaluate(some @ np.eye(len(is_used))[is_used], free)[0]

        batch = np.arange(len(points)) * _BATCHES // len(points)
        rows.append(
            pd.DataFrame(
                [local_evidence(points[batch != left_out], log_density) for left_out in range(-1, _BATCHES)]
            )
        )

    tables = {}
    for name in rows[0]:
        every, *others = softmax(np.column_stack([row[name] for row in rows]), axis=1)
        tables[name] = pd.DataFrame(
            {"probability": every, "mcse": np.std(others, axis=0) * np.sqrt(_BATCHES - 1)}, list(fits)
        )
    return tables
