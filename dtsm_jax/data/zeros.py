"""Tell a zero that stands for a missing yield from a yield of zero."""

import numpy as np
import pandas as pd

_FAR = 0.5
"""Yields further than this from zero, in percent, do not stand next to a true zero."""


def placeholders(frame: pd.DataFrame) -> np.ndarray:
    """Return which zeros stand for missing, among yields in percent with sorted dates and maturities.

    A run of zeros is judged as a whole. Bills do stand at 0.00, but only when the yields beside them, or
    those just before or after, are low too.
    """
    values = frame.to_numpy()
    is_zero = values == 0
    found = np.zeros_like(is_zero)
    sizes = pd.DataFrame(np.where(is_zero, np.nan, np.abs(values)))
    shorter, longer = sizes.ffill(axis=1).to_numpy(), sizes.bfill(axis=1).to_numpy()
    for column in np.flatnonzero(is_zero.any(axis=0)):
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        edges = np.flatnonzero(np.diff(is_zero[rows, column], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            run = rows[start:stop]
            around = np.abs(values[[*rows[max(start - 1, 0) : start], *rows[stop : stop + 1]], column])
            beside = np.fmin(shorter[run, column], longer[run, column])
            is_alone, is_far = np.isnan(beside).all(), beside > _FAR
            is_apart = len(around) > 0 if is_alone else is_far.all() or (beside > 2 * _FAR).any()
            is_jump = is_apart and (around > _FAR).all()
            is_hole = (is_far & ~np.isnan(shorter[run, column])).any()
            is_holiday = (
                is_alone and is_zero[run].sum(axis=1).min() > 2 and np.nanmax(sizes, initial=0) > _FAR
            )
            found[run, column] = is_jump or is_hole or is_holiday
    return found
