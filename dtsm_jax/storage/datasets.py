"""Label a sampler's output, and hand it to ArviZ."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dtsm_jax.core.model import Model
from dtsm_jax.data.futures import FuturesPanel
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import YieldPanel

if TYPE_CHECKING:
    from arviz import InferenceData


def labelled(arrays: dict[str, np.ndarray], model: Model) -> xr.Dataset:
    """Return arrays by chain and draw as a data set, with the model's labels on its own variables."""
    dims, coords = model.spec.labels()
    variables = {name: (("chain", "draw", *dims.get(name, ())), values) for name, values in arrays.items()}
    used = {dim for names, _ in variables.values() for dim in names}
    chains, draws = next(iter(arrays.values())).shape[:2]
    coords = {name: labels for name, labels in coords.items() if labels[0] in used}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **coords})


def yields_dataset(panel: YieldPanel) -> xr.Dataset:
    """Return a panel as a data set with one variable: `yields`, or `rates` for futures."""
    frame = panel.to_frame()
    coords = {"date": panel.dates.to_numpy(), frame.columns.name: panel.maturities}
    return xr.Dataset(
        {"rates" if isinstance(panel, FuturesPanel) else "yields": (tuple(coords), frame.to_numpy())}, coords
    )


def quoted_dates(observed: xr.Dataset) -> np.ndarray:
    """Return the dates that have at least one observation."""
    return observed.dropna("date", how="all")["date"].to_numpy()


def column_of(panel: YieldPanel, maturity: Maturity) -> int:
    """Return the position of a maturity, or of a contract, among a panel's columns."""
    (label,) = panel.select([maturity]).maturities
    return list(panel.maturities).index(label)


def at_column(groups: dict[str, xr.Dataset], position: int) -> dict[str, xr.Dataset]:
    """Return the groups with one column of the data and of its predictions, on the dates that quote it."""
    (observed,) = groups["observed_data"].values()
    column = {observed.dims[1]: position}
    quoted = quoted_dates(groups["observed_data"].isel(column))
    by_date = {
        name: group.isel(column, drop=True, missing_dims="ignore").sel(date=quoted)
        for name, group in groups.items()
        if "date" in group.dims
    }
    return groups | by_date


def with_meaning_apart(posterior: xr.Dataset) -> xr.Dataset:
    """Return a posterior whose label `meaning` is attached to none of its variables.

    ArviZ 1.x cannot summarise variables if only some have a label. A second dimension, of length one, keeps
    this label off `gamma`, and `posterior["meaning"].sel(element=7).item()` is as it would be without it.
    """
    if "meaning" not in posterior.coords:
        return posterior
    return posterior.assign_coords(meaning=(("element", "text"), posterior["meaning"].to_numpy()[:, None]))


def with_meaning_attached(posterior: xr.Dataset) -> xr.Dataset:
    """Undo `with_meaning_apart`."""
    return posterior.squeeze("text") if "text" in posterior.dims else posterior


def to_arviz(groups: dict[str, xr.Dataset]) -> "InferenceData":
    """Return a copy of the groups as `InferenceData` for ArviZ 0.x, or as a `DataTree` for later versions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor on import.
        import arviz

    copies = {name: group.copy(deep=True) for name, group in groups.items()}
    posterior = _rankable(copies["posterior"])
    if arviz.__version__.startswith("0."):
        return arviz.from_datatree(xr.DataTree.from_dict(copies | {"posterior": posterior}))
    return xr.DataTree.from_dict(copies | {"posterior": with_meaning_apart(posterior)})


def _rankable(posterior: xr.Dataset) -> xr.Dataset:
    """Turn integers into floats if an entry never changes, since ArviZ's rank plots fail on such integers."""
    stuck = {
        name: draws.astype(float)
        for name, draws in posterior.items()
        if draws.dtype.kind == "i" and (np.ptp(draws.to_numpy(), axis=(0, 1)) == 0).any()
    }
    return posterior.assign(stuck)
