"""Take a model apart for storage, and put it together again with the same numbers."""

import json
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.core import registry
from dtsm_jax.core.model import Model, fingerprint
from dtsm_jax.core.priors import Prior, prior_from_plain, prior_to_plain
from dtsm_jax.data.futures import FuturesPanel
from dtsm_jax.data.panel import YieldPanel, marked
from dtsm_jax.storage.datasets import yields_dataset
from dtsm_jax.storage.migrations import Metadata
from dtsm_jax.storage.tables import Table, from_group, to_group
from dtsm_jax.support.errors import InputError

_FAMILIES = [family.__name__ for family in Prior.__args__]


def take_apart(model: Model) -> tuple[dict[str, xr.Dataset], dict[str, object]]:
    """Return a model's arrays by group, and its other settings."""
    arguments = {name: value for name, value in model.arguments().items() if name != "panel"}
    tables = {name: to_group(value) for name, value in arguments.items() if isinstance(value, Table)}
    groups = {"panel": yields_dataset(model.full_panel)} | {
        f"argument_{name}": each for name, each in tables.items()
    }
    if constants := model.spec.constants():
        groups["constant_data"] = xr.Dataset(constants)
    return groups, {
        "name": model.name,
        "arguments": {
            name: _checked_plain(name, value) for name, value in arguments.items() if name not in tables
        },
        "tables": list(tables),
        "sample_notes": model.panel.notes,
        "sample_doubts": model.panel.doubts,
        "panel": model.full_panel.attributes(),
        "fingerprint": fingerprint(model),
    }


def put_together(groups: Mapping[str, xr.Dataset], plain: Metadata) -> Model:
    """Undo `take_apart`. What the model estimated as it was built is taken from the file."""
    kind = registry.find(plain["name"])
    arguments = {name: _from_plain(value) for name, value in plain["arguments"].items()}
    arguments |= {name: from_group(groups[f"argument_{name}"]) for name in plain["tables"]}
    ((name, rates),) = groups["panel"].items()
    frame = pd.DataFrame(rates.to_numpy(), rates["date"].to_numpy(), rates[rates.dims[1]].to_numpy().tolist())
    panel = (FuturesPanel if name == "rates" else YieldPanel)(frame, **plain["panel"])
    try:
        model: Model = kind(panel=panel, **arguments)
    except TypeError as error:
        if registry.is_built_in(kind):
            raise
        raise registry.UnknownModel(
            f"The class {plain['name']} does not take the arguments of this result ({error})."
        ) from error
    model.spec.adopt({str(name): each.to_numpy() for name, each in groups.get("constant_data", {}).items()})
    model.panel.notes = marked(plain["sample_notes"], plain["sample_doubts"])
    then, now = plain["fingerprint"], fingerprint(model)
    if len(then) != len(now) or not np.allclose(then, now, rtol=1e-6):
        warnings.warn(
            f"The class {model.name} has changed since this result was saved, so its analyses may be wrong. "
            "Restore the class as it was, or fit again.",
            stacklevel=4,
        )
    return model


def _checked_plain(name: str, value: object) -> object:
    try:
        return json.loads(json.dumps(value, default=_to_plain))
    except TypeError:
        raise InputError(
            f"The model's argument {name} is a {type(value).__name__}, which a file cannot hold. Use "
            "numbers, text, lists, dicts, arrays, tables or the library's priors."
        ) from None


def _to_plain(value: object) -> object:
    if isinstance(value, Prior):
        return prior_to_plain(value)
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError


def _from_plain(value: object) -> object:
    if isinstance(value, list):
        return [_from_plain(each) for each in value]
    if not isinstance(value, dict):
        return value
    if value.get("family") in _FAMILIES:
        return prior_from_plain(value)
    return {name: _from_plain(each) for name, each in value.items()}
