"""Fill a curve at every monthly maturity, which the regressions need."""

import numpy as np
import pandas as pd
import scipy

from dtsm_jax.data.maturities import describe, label
from dtsm_jax.data.panel import Doubt, YieldPanel

_DECAYS = (18.0, 60.0)
"""In months. Fixed decays make the filled curve linear in the given one."""
_LONGEST_SHORT_END = 3


def filled(panel: YieldPanel, longest: int, fewest: int) -> YieldPanel:
    """Return yields from one month to `longest`. Dates with too few, or none so long, are NaN.

    They pass through the given yields: a Svensson curve, plus a spline through what that misses.
    """
    frame, wanted = panel.to_frame(), np.arange(1, longest + 1)
    values = frame.reindex(columns=wanted).to_numpy(copy=True)
    (rows,) = np.nonzero(np.isnan(values).any(axis=1))
    given = frame.loc[:, frame.columns <= frame.columns[frame.columns >= longest].min()]
    known, table = given.columns.to_numpy(float), given.to_numpy()[rows]
    patterns, groups = np.unique(np.isfinite(table), axis=0, return_inverse=True)
    used = []
    for group, is_there in enumerate(patterns):
        own = groups.ravel() == group
        if is_there.sum() >= fewest and known[is_there][-1] >= longest:
            values[rows[own]] = table[own][:, is_there] @ _filling(known[is_there], wanted)
            used.append(known[is_there])
    return panel.with_frame(pd.DataFrame(values, frame.index, wanted), _notes(used, longest))


def _filling(known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    def curves(months: np.ndarray) -> np.ndarray:
        ages = months[:, None] / _DECAYS
        slopes = (1 - np.exp(-ages)) / ages
        return np.column_stack([np.ones(len(months)), slopes[:, 0], slopes - np.exp(-ages)])[
            :, : len(known) - 1
        ]

    fitting = np.linalg.pinv(curves(known))
    misses = scipy.interpolate.CubicSpline(
        known, np.eye(len(known)) - curves(known) @ fitting, bc_type="natural"
    )
    return (curves(wanted) @ fitting + misses(np.maximum(wanted, known[0]))).T


def _notes(used: list[np.ndarray], longest: int) -> list[str]:
    if not used:
        return []
    every, shortest = np.unique(np.concatenate(used)).tolist(), max(known[0] for known in used)
    guess = Doubt(
        f"The one-month yield is extrapolated from {label(shortest)}, and the premium depends on it. Add "
        "shorter yields, or give Svensson parameters."
    )
    note = f"Filled every monthly maturity up to {label(longest)} with a curve through {describe(every)}."
    return [note, *[guess] * bool(shortest > _LONGEST_SHORT_END)]
