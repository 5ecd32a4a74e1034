"""The record that every model's posterior reduces to, and that every analysis starts from."""

import dataclasses

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.data.futures import TRADING_DAYS_PER_MONTH
from dtsm_jax.data.maturities import label
from dtsm_jax.support.batching import take
from dtsm_jax.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Draws:
    """Posterior draws of an affine model, with the path of its factors.

    Attributes:
        model: NumPy arrays whose first axis is the draw.
        factors: By draw, date and factor. Observed factors have a single path, which all draws share.
        months_per_period: The period in which maturities are counted. For time that passes, see `steps`.
        bounds: The lower bound on each date, if there is one. `model` is then that of the shadow curve.
    """

    model: AffineModel
    factors: np.ndarray
    dates: pd.DatetimeIndex
    factor_names: tuple[str, ...]
    months_per_period: float
    has_convexity: bool = True
    bounds: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.model.sigma)

    @property
    def periods_per_year(self) -> float:
        """How many periods make a maturity of one year."""
        return 12 / self.months_per_period

    def periods(self, months: ArrayLike) -> np.ndarray:
        """Return maturities in months as whole numbers of the model's periods.

        A daily model takes the nearest day.
        """
        periods = np.asarray(months) / self.months_per_period
        if self.months_per_period < 1:
            return np.floor(periods + 0.5 + 1e-6).astype(int)
        for odd in np.asarray(months)[np.abs(periods - np.round(periods)) > 1e-4]:
            step = label(self.months_per_period)
            raise InputError(
                f"This model moves in steps of {step}, so use a multiple of that, not {label(odd)}."
            )
        return np.round(periods).astype(int)

    def steps(self, months: ArrayLike) -> np.ndarray:
        """Return how many times the factors move while so many months pass.

        A daily model moves once a trading day, even if it counts maturities in calendar days.
        """
        if self.months_per_period >= 1:
            return self.periods(months)
        return np.floor(np.asarray(months) * TRADING_DAYS_PER_MONTH + 0.5).astype(int)

    def on(self, rows: slice | np.ndarray) -> "Draws":
        """Return the draws with only some dates' factors."""
        bounds = None if self.bounds is None else self.bounds[rows]
        return dataclasses.replace(self, factors=self.factors[:, rows], dates=self.dates[rows], bounds=bounds)

    def on_last_date(self) -> "Draws":
        """Return the draws with only the last date's factors."""
        return self.on(slice(-1, None))

    def moved(self, factors: np.ndarray) -> "Draws":
        """Return the draws with other factors on each date, or with any number of them on a single date."""
        bounds = None if self.bounds is None else np.broadcast_to(self.bounds, factors.shape[1])
        return dataclasses.replace(self, factors=factors, bounds=bounds)

    def subset(self, index: slice | np.ndarray) -> "Draws":
        """Return some of the draws."""
        factors = self.factors if len(self.factors) == 1 else self.factors[index]
        return dataclasses.replace(self, model=take(self.model, index), factors=factors)
