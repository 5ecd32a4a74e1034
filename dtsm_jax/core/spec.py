"""What the library asks of a model, beyond what its users do.

Every `Model` has a `Spec`. One follows from `prior` and `affine_model` alone. A model that knows closed forms
brings its own, as the built-in ones do.
"""

import abc
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, YieldPanel
from dtsm_jax.data.read import read_yields
from dtsm_jax.inference.indicators import NO_INDICATORS, ModelPrior
from dtsm_jax.support.checks import Labels
from dtsm_jax.support.errors import InputError

Params = dict[str, np.ndarray]
"""Parameters under the posterior's names. For many draws, the first axis is the draw."""

USUAL_G = (10_000, 1000, 100, 50, 25, 10)
"""The values of g in Table 6 of Bauer (2015)."""


class Paths(NamedTuple):
    """Paths of the factors, by draw, date and factor.

    Observed factors have one path, which all draws share.
    """

    factors: np.ndarray
    dates: pd.DatetimeIndex
    draws: slice | np.ndarray
    """An index of the parameter draws that the paths belong to."""
    bounds: np.ndarray | None = None
    """The lower bound on each date, if the factors are those of a shadow curve."""


class RealTime(NamedTuple):
    """What a model needs in order to use only what was known at each date."""

    changes: dict[str, object]
    """To its arguments."""
    cautions: list[str]


class Instruments(NamedTuple):
    """The model's own rates, as forward rates from `starts` to `ends` in months. Those may vary by date."""

    labels: pd.Index
    starts: np.ndarray
    ends: np.ndarray


@dataclasses.dataclass(frozen=True)
class MaximumLikelihood:
    """The peak of a model's likelihood.

    Attributes:
        params: The estimates, with the posterior's names and units.
        log_likelihood: The log density of the data there.
        n_parameters: How many parameters are free.
        n_dates: The length of the sample.
    """

    params: dict[str, np.ndarray | float]
    log_likelihood: float
    n_parameters: int
    n_dates: int

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def sbic(self) -> float:
        """Schwarz's Bayesian information criterion. Lower is better."""
        return math.log(self.n_dates) * self.n_parameters - 2 * self.log_likelihood


class Spec(abc.ABC):
    """A model's data and numbers, and what ties draws of its parameters to them."""

    panel: YieldPanel
    factor_names: tuple[str, ...]
    models: ModelPrior = NO_INDICATORS
    """The prior over which risk prices are free. By default there are none to restrict."""
    price_names: tuple[str, ...] = ()
    """The parameters that a summary shows as risk prices."""
    has_convexity = True
    """False if the rates are plain averages of expected short rates."""
    has_bound = False
    """If so, rates are not linear in the factors, and its paths come with the bound."""
    macro_lag = 0
    """The months from the period that a macro value is for until it enters the state."""
    has_latent_factors = False
    """If so, its compiled code and its memory depend on the number of dates."""
    yield_name = "yield"
    """What to call the rate from today to a maturity."""

    @property
    def months_per_period(self) -> float:
        """The length of one step of the dynamics."""
        return MONTHS_PER_PERIOD[self.panel.frequency]

    @property
    def n_risks(self) -> int:
        """How many of the first factors price bonds. Any others are unspanned."""
        return len(self.factor_names)

    @property
    def macro_means(self) -> pd.Series:
        """What was taken off each factor that is a macro series, by name."""
        return pd.Series(dtype=float)

    def in_real_time(self) -> RealTime:
        """Return how to use the model in sequential estimation and in backtests."""
        return RealTime({}, [])

    def continued(self, later: dict[str, object]) -> dict[str, object]:
        """Return arguments that hold new data, with the past as this model has it."""
        return later

    def as_panel(self, data: object) -> YieldPanel:
        """Return other data for this model as a panel."""
        if isinstance(data, pd.DataFrame):
            is_daily = isinstance(data.index, pd.DatetimeIndex) and not data.index.to_period("M").is_unique
            return read_yields(data, frequency="daily" if is_daily else None)
        if type(data) is not YieldPanel:
            raise InputError(f"Pass a panel from read_yields or a DataFrame, not a {type(data).__name__}.")
        return data

    def instruments(
        self, panel: YieldPanel | None = None, dates: pd.DatetimeIndex | None = None
    ) -> Instruments:
        """Return the model's rates on a typical date, or on some dates by a panel's calendar."""
        ends = np.array(self.panel.maturities)
        return Instruments(pd.Index(self.panel.maturities, name="maturity"), 0 * ends, ends)

    def identity(self, arguments: dict[str, object]) -> dict[str, object]:
        """Return the model's arguments without anything that its posterior does not depend on."""
        return arguments | {"panel": self.panel.to_frame()}

    def constants(self) -> dict[str, xr.DataArray]:
        """Return what was estimated in building the model, under the names of the arguments that fix it."""
        return {}

    def adopt(self, constants: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Take stored `constants` in place of new estimates."""

    def varied_arguments(self) -> dict[str, Sequence[float | str]]:
        """Return the arguments that `prior_sensitivity` varies, with the values that it tries by default."""
        return {}

    def remarks(self, draws: Params) -> list[str]:
        """Return warnings about the model that its posterior gives rise to."""
        return []

    def alarms(self, draws: Params) -> list[str]:
        """Return those that should also be raised as soon as the model is fitted."""
        return []

    def narrowing(self) -> str:
        """Return what would narrow a term premium's band."""
        return "A longer sample or tighter priors would narrow it, and so would dtsm.JSZ with surveys."

    def analyses(self) -> dict[str, Callable[..., pd.DataFrame]]:
        """Return the analyses that suit this model alone, by name. Each takes a `Record` first."""
        return {}

    def filtered(self, draws: Params, panel: YieldPanel) -> Paths:
        """Return each date's factors given the data up to that date. Observed factors need no filter."""
        return self.paths(draws, panel)

    @abc.abstractmethod
    def labels(self) -> Labels:
        """Return the labels of the posterior."""

    @abc.abstractmethod
    def checked_params(self, params: Mapping[str, object]) -> Params:
        """Return one draw as arrays, provided that it is valid."""

    @abc.abstractmethod
    def affine_models(self, draws: Params) -> AffineModel:
        """Return the common record of each draw."""

    @abc.abstractmethod
    def paths(self, draws: Params, panel: YieldPanel | None = None) -> Paths:
        """Return the factors on the model's dates, or on those of another panel."""

    @abc.abstractmethod
    def maximum_likelihood(self) -> MaximumLikelihood:
        """Return the estimate under the model's restrictions."""

    @abc.abstractmethod
    def log_likelihood(self, params: Params) -> float:
        """Return the log density of all the data at one draw."""

    @abc.abstractmethod
    def log_likelihoods(self, draws: Params) -> np.ndarray:
        """Return the same for many."""

    @abc.abstractmethod
    def log_priors(self, draws: Params) -> np.ndarray:
        """Return the log prior density of the named parameters, by draw, not renormalised for any cut."""

    @abc.abstractmethod
    def pointwise(self, draws: Params) -> np.ndarray:
        """Return the log density of each date's data given the past, by draw."""

    @abc.abstractmethod
    def replicate(self, draws: Params, seed: int) -> np.ndarray:
        """Return a panel for each draw, from the densities of `pointwise`."""

    @abc.abstractmethod
    def measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        """Return one date's errors, by draw and maturity."""

    @abc.abstractmethod
    def simulated(self, params: Params, n_dates: int, seed: int) -> YieldPanel:
        """Return new data drawn from the model."""


def plain_params(params: Params) -> dict[str, np.ndarray | float]:
    """Return one draw with its scalars as floats, and with no negative zero."""
    return {name: np.array(value) + 0.0 if np.ndim(value) else float(value) for name, value in params.items()}
