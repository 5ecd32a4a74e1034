"""Read the macro series of any model."""

from collections.abc import Iterable
from typing import cast

import numpy as np
import pandas as pd

from dtsm_jax.data import periods
from dtsm_jax.data.panel import format_date, period_ends
from dtsm_jax.data.series import read_series
from dtsm_jax.data.tables.sources import Source
from dtsm_jax.support.errors import InputError


def macro_by_period(source: object, frequency: str, reserved: Iterable[str]) -> pd.DataFrame:
    """Return the series with each row at its period's end, whatever day it carried."""
    if isinstance(source, list | tuple | np.ndarray):
        raise InputError("macro must be a DataFrame or a file. To choose maturities, write maturities=[...].")
    frame = read_series(cast(Source, source))
    spacing = periods.spacing_of(frame.index.to_numpy(), False, "macro")
    if spacing != frequency:
        raise InputError(
            f"The macro data are {spacing} and the yields {frequency}. Convert one to the other, as with "
            "frame.resample('QE').last() for quarters."
        )
    frame = frame.set_axis(period_ends(frame.index, spacing))
    for date in frame.index[frame.index.duplicated()]:
        raise InputError(f"The macro data have two rows for {format_date(date, spacing)}. Keep one.")
    for name in frame.columns.intersection([*reserved, "intercept"]):
        raise InputError(f"The name {name!r} is the model's own. Rename that macro series.")
    return frame
