"""How the choice of restrictions and the term premium depend on the prior."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dtsm_jax.analysis.hypotheses import prior_sizes
from dtsm_jax.core.model import Model, require_model
from dtsm_jax.core.spec import USUAL_G
from dtsm_jax.estimation.fitting import fit
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.overview import latest_premium
from dtsm_jax.support.checks import whole_number
from dtsm_jax.support.errors import InputError

_TYPES = {"at_least_1_percent": "Int64", "visited": "Int64", "converged": "boolean"}


def prior_sensitivity(
    model: Model, g: Iterable[float] = USUAL_G, at_most: int = 2, **settings: Any
) -> pd.DataFrame:
    """Fit the model at several values of its prior, and return a table like Table 6 of Bauer (2015).

    The model says what is varied: `g`, `survey_sd` and `lower_bound` for JSZ, and `prior_variance` for
    futures. Pass a list under that name for other values than the usual ones. The other `settings` go to
    `fit`.

    Under selection the columns are the `best` model and its `probability`, how many models have
    `at_least_1_percent` and how many were `visited`, the `mean_free` number of risk prices, and the
    probability of `at_most` so many, and the last row is the prior. Then come whether the fit `converged`,
    and its summary's `term_premium` with the 95% band from `lower` to `upper`. A bound adds the
    `lowest_shadow_rate`.

    Several arguments are varied one at a time, in rows by `argument` and `value`.
    """
    require_model(model)
    at_most = whole_number("at_most", at_most, 0)
    given = {name: settings.pop(name) for name in model.arguments() if name in settings}
    if g is not USUAL_G:
        given["g"] = g
    variants = _variants(model, given)

    rows = {key: _row(fit(variant, **settings), at_most) for key, variant in variants.items()}
    names = list(dict.fromkeys(name for name, _ in rows))
    if model.is_selecting:
        rows["", "prior"] = {"best": "", **_by_size(prior_sizes(model.spec.models), at_most)}
    if len(names) == 1:
        index = pd.Index([value for _, value in rows], name=names[0])
    else:
        index = pd.MultiIndex.from_tuples(rows, names=["argument", "value"])
    table = pd.DataFrame(list(rows.values()), index)
    return table.astype({name: kind for name, kind in _TYPES.items() if name in table})


def _variants(model: Model, given: Mapping[str, object]) -> dict[tuple[str, object], Model]:
    """Return the model at each value of each argument, so that a bad value is refused before any fit."""
    usual = model.spec.varied_arguments()
    if not usual:
        raise InputError(
            "This model has no prior to vary. JSZ needs restrictions='select' and the g-prior for that."
        )
    variants = {}
    for name, values in (given or usual).items():
        if name not in usual:
            raise InputError(f"For this model, vary {' or '.join(usual)}, not {name}.")
        listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if not listed:
            raise InputError(f"Give at least one value of {name}.")
        for value in listed:
            variant = model.replace(**{name: value})
            variants[name, variant.arguments()[name]] = variant
    return variants


def _row(result: Fit, at_most: int) -> dict[str, object]:
    verdict: dict[str, object] = {"converged": result.converged, **latest_premium(result)}
    if result.model.spec.has_bound:
        verdict["lowest_shadow_rate"] = result.shadow_rate()["mean"].min()
    if not result.model.is_selecting:
        return verdict
    models = result.model_probabilities()["probability"]
    return {
        "best": models.index[0],
        "probability": models.iloc[0],
        "at_least_1_percent": (models >= 0.01).sum(),
        "visited": len(models),
        **_by_size(result.model_sizes()["posterior"].to_numpy(), at_most),
        **verdict,
    }


def _by_size(sizes: np.ndarray, at_most: int) -> dict[str, float]:
    return {"mean_free": float(sizes @ np.arange(len(sizes))), "at_most": sizes[: at_most + 1].sum()}
