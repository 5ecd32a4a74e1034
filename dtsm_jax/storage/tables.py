"""A model's arrays, series and tables as groups of a NetCDF file."""

import json
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

Table: TypeAlias = np.ndarray | pd.Series | pd.DataFrame


def to_group(table: Table) -> xr.Dataset:
    """Return a group with one variable for each column. Their names are kept as JSON, so any will do."""
    if isinstance(table, np.ndarray):
        return xr.Dataset(
            {"values": ([f"axis_{axis}" for axis in range(table.ndim)], table)}, attrs={"kind": "array"}
        )
    frame = pd.DataFrame(table)
    columns = {
        f"column_{place}": ("row", _storable(column)) for place, (_, column) in enumerate(frame.items())
    }
    names = [frame.index.name, *(frame.columns.tolist() if table.ndim == 2 else [table.name])]
    attributes = {"kind": "table" if table.ndim == 2 else "series", "names": json.dumps(names, default=str)}
    return xr.Dataset({"index": ("row", _storable(frame.index)), **columns}, attrs=attributes)


def from_group(group: xr.Dataset) -> Table:
    """Undo `to_group`."""
    if group.attrs["kind"] == "array":
        return group["values"].to_numpy()
    index_name, *names = json.loads(group.attrs["names"])
    index = pd.Index(_restored(group["index"]), name=index_name)
    columns = [
        pd.Series(_restored(group[f"column_{place}"]), index, name=name) for place, name in enumerate(names)
    ]
    return columns[0] if group.attrs["kind"] == "series" else pd.concat(columns, axis=1)


def _storable(values: pd.Series | pd.Index) -> np.ndarray:
    array = values.to_numpy()
    return array.astype(str) if array.dtype == object else array


def _restored(values: xr.DataArray) -> np.ndarray:
    array = values.to_numpy()
    return array.astype("datetime64[us]") if array.dtype.kind == "M" else array
