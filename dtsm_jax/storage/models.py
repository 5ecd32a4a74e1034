"""Take a model apart for storage, and put it together again with the same numbers."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.core.priors import prior_from_plain, prior_to_plain
from dtsm_jax.data.futures import FuturesPanel
from dtsm_jax.data.panel import YieldPanel, marked
from dtsm_jax.models.afns.model import AFNS
from dtsm_jax.models.futures.model import FuturesAFNS
from dtsm_jax.models.jsz.model import JSZ
from dtsm_jax.storage.datasets import yields_dataset

_MODELS = {model._name: model for model in (JSZ, AFNS, FuturesAFNS)}
_ARRAYS = ("panel", "macro", "weights", "prior_variances")
"""The arguments that are stored as groups, and not as JSON."""


def take_apart(model: Any) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return a model's arrays by group, and its other settings."""
    arguments, panel = model._arguments(), model.full_panel
    groups = {"panel": yields_dataset(panel)}
    plain = {
        "name": model._name,
        "arguments": {
            name: prior_to_plain(value) if name.endswith("_prior") else value
            for name, value in arguments.items()
            if name not in _ARRAYS
        },
        "given": [name for name in _ARRAYS if arguments.get(name) is not None],
        "sample_notes": model.panel.notes,
        "sample_doubts": model.panel.doubts,
        "panel": panel.attributes(),
    }
    if isinstance(model, JSZ):
        groups["constant_data"] = xr.Dataset(
            {
                "weights": (("factor", "maturity"), model.weights),
                "prior_variances": ("element", model.prior_variances),
            },
            {
                "factor": list(model.factor_names),
                "maturity": model.maturities,
                "element": np.arange(1, len(model.prior_variances) + 1),
            },
        )
    if "macro" in plain["given"]:
        macro = arguments["macro"]
        groups["constant_data"] = xr.Dataset(
            {"macro": (("date", "series"), macro.to_numpy())},
            {"date": macro.index.to_numpy(), "series": list(macro.columns)},
        )
    return groups, plain


def put_together(groups: dict[str, xr.Dataset], plain: dict[str, Any]) -> Any:
    """Undo `take_apart`. JSZ's weights and prior variances are the stored ones, not new estimates."""
    arguments = {
        name: prior_from_plain(value) if name.endswith("_prior") else value
        for name, value in plain["arguments"].items()
    }
    if "macro" in plain["given"]:
        arguments["macro"] = _frame(groups["constant_data"]["macro"])
    if plain["name"] == "JSZ":
        weights, variances = (
            groups["constant_data"][name].to_numpy() for name in ("weights", "prior_variances")
        )
        arguments |= {
            "weights": weights,
            "prior_variances": variances if "prior_variances" in plain["given"] else None,
        }
    ((name, rates),) = groups["panel"].items()
    panel = (FuturesPanel if name == "rates" else YieldPanel)(_frame(rates), **plain["panel"])
    model = _MODELS[plain["name"]](panel, **arguments)
    if isinstance(model, JSZ):
        model.prior_variances, model._has_own_weights = variances, "weights" in plain["given"]
    model.panel.notes = marked(plain["sample_notes"], plain.get("sample_doubts", ()))
    return model


def _frame(array: xr.DataArray) -> pd.DataFrame:
    return pd.DataFrame(array.to_numpy(), array["date"].to_numpy(), array[array.dims[1]].to_numpy().tolist())
