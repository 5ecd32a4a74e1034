"""Join series that may overlap. They must agree where they do."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from dtsm_jax.data.maturities import label
from dtsm_jax.data.tables import limits
from dtsm_jax.support.errors import InputError

_SAME = 6e-4
"""Two values in percent that are this close differ by rounding alone."""


class Named(NamedTuple):
    """A frame by date, and where it came from. Dates and columns may repeat."""

    name: str
    frame: pd.DataFrame


def join(parts: Sequence[Named]) -> tuple[pd.DataFrame, list[str]]:
    """Return one frame with sorted, distinct dates and columns, and a note if anything was repeated."""
    first = parts[0].frame
    if len(parts) == 1 and first.index.is_unique and first.columns.is_unique:
        is_sorted = first.index.is_monotonic_increasing and first.columns.is_monotonic_increasing
        return first if is_sorted else first.sort_index().sort_index(axis=1), []

    dates = np.unique(np.concatenate([frame.index.to_numpy() for _, frame in parts]))
    keys = {
        key: index for index, key in enumerate(sorted({key for _, frame in parts for key in frame.columns}))
    }
    limits.require_shape(len(dates), len(keys), "The joined table")
    joined, origin = np.full((len(keys), len(dates)), np.nan), np.zeros((len(keys), len(dates)), np.int32)
    n_repeats = 0
    for number, (name, frame) in enumerate(parts):
        rows = np.searchsorted(dates, frame.index.to_numpy())
        for key, values in zip(frame.columns, frame.to_numpy().T, strict=True):
            at, values = rows[~np.isnan(values)], values[~np.isnan(values)]
            is_new = np.isnan(joined[keys[key], at])
            joined[keys[key], at[is_new][::-1]] = values[is_new][::-1]
            origin[keys[key], at[is_new]] = number
            n_repeats += len(at) - len(np.unique(at[is_new]))
            for index in np.flatnonzero(np.abs(joined[keys[key], at] - values) > _SAME):
                other, date = parts[origin[keys[key], at[index]]].name, pd.Timestamp(dates[at[index]])
                earlier = f"{joined[keys[key], at[index]]:g}" + f" in {other}" * (other != name)
                hint = ", or choose a sheet with sheet= (--sheet)" * (other != name and ", sheet " in name)
                hint += ", or choose among the columns with columns= (--columns)" * (
                    other == name and not frame.columns.is_unique
                )
                hint += ". If the rows are of several curves, keep those of one" * bool(
                    other == name and frame.index.duplicated().mean() > 0.4
                )
                raise InputError(
                    f"The {key if isinstance(key, str) else label(key)} value for {date:%Y-%m-%d} is given "
                    f"twice, as {earlier} and {values[index]:g} in {name}. Remove one of them{hint}."
                )
    notes = [f"Merged {n_repeats:,} repeated values, which agree."] if n_repeats else []
    return pd.DataFrame(joined.T, pd.DatetimeIndex(dates), list(keys)), notes
