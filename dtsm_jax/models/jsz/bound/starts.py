"""Find the peaks under a bound, where no Gaussian estimate is a safe start.

That estimate may leave some date with no shadow factors at all. Under a lower bound it does not, and each
peak is then a start for a bound a little higher. And there may be another peak at much larger shocks, where
the bound bends every yield on every date, so the search starts there too.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from dtsm_jax.core.spec import Params
from dtsm_jax.data.panel import YieldPanel, format_date
from dtsm_jax.models.jsz.bound.levels import REMEDY
from dtsm_jax.support.errors import InputError

_FIRST_GAPS = (0.0, 0.1, 0.3, 1.0, 4.0, 50.0)
_SHRINKING = (0.0, 0.3, 0.6, 0.85)
_MOST_STAGES = 12
_WIDENINGS = ((1, 3), (2, 2))
"""What the first shock, and the others, are multiplied by."""


class Summit(NamedTuple):
    """A peak, with a height that does not depend on the coordinates."""

    height: float
    params: Params


class Bounded(Protocol):
    """What the search needs of a model's data."""

    def lowered(self, gap: float) -> Self: ...
    def unsolved(self, params: Params) -> np.ndarray: ...


History = TypeVar("History", bound=Bounded)
Climb = Callable[[History, Params], Summit]


def summits(history: History, start: Params, climb: Climb[History], panel: YieldPanel) -> list[Summit]:
    """Return the peaks that `climb` reaches, highest first."""
    found = [_raised(history, start, climb, panel)]
    for first, others in _WIDENINGS:
        sigma = found[0].params["sigma"]
        wider = found[0].params | {"sigma": sigma * np.r_[first, np.full(len(sigma) - 1, others)]}
        found += [] if len(history.unsolved(wider)) else [climb(history, wider)]
    usable = [each for each in found if not len(history.unsolved(each.params))]
    return sorted(usable, key=lambda each: -np.nan_to_num(each.height, nan=-np.inf))


def _raised(history: History, start: Params, climb: Climb[History], panel: YieldPanel) -> Summit:
    gaps = list(_FIRST_GAPS)
    for _ in range(_MOST_STAGES):
        if (
            gap := next((each for each in gaps if not len(history.lowered(each).unsolved(start))), None)
        ) is None:
            break
        summit = climb(history.lowered(gap), start)
        if not gap and not len(history.unsolved(summit.params)):
            return summit
        start, gaps = summit.params, [share * gap for share in _SHRINKING]
    lowest = panel.to_frame().iloc[rows if len(rows := history.unsolved(start)) else slice(None)].min(axis=1)
    raise InputError(
        f"No shadow rate gives the yields of {format_date(lowest.idxmin(), panel.frequency)}, which go down "
        f"to {lowest.min():.2f}%, under this lower bound. {REMEDY}"
    )
