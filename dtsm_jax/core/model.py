"""What every model provides. With this much, it gets fitting, storage and every analysis."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core.priors import ModelPrior
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.read import read_yields
from dtsm_jax.support.errors import InputError

Params = dict[str, np.ndarray]
"""Parameters under the posterior's names. For many draws, the first axis is the draw."""

Labels = tuple[dict[str, tuple[str, ...]], dict[str, tuple[str, Any]]]
"""The dimensions of each posterior variable, and the coordinates along them."""

USUAL_G = (10_000, 1000, 100, 50, 25, 10)
"""The values of g in Table 6 of Bauer (2015)."""


class Paths(NamedTuple):
    """Paths of the factors, by draw, date and factor.

    Observed factors have one path, which all draws share.
    """

    factors: np.ndarray
    dates: pd.DatetimeIndex
    draws: Any
    """An index of the parameter draws that the paths belong to."""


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

    params: dict[str, Any]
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


class Model(abc.ABC):
    """A term structure model with its data and priors.

    Attributes:
        panel: The dates and maturities that the model uses.
        full_panel: The panel that was passed in.
        factor_names: One name for each factor.
    """

    _name: ClassVar[str]
    _has_convexity: ClassVar[bool] = True
    """False if the rates are plain averages of expected short rates."""
    _yield_name: ClassVar[str] = "yield"
    """What to call the rate from today to a maturity."""
    _has_latent_factors: ClassVar[bool] = False
    """If so, its compiled code and its memory depend on the number of dates."""
    panel: YieldPanel
    full_panel: YieldPanel
    factor_names: tuple[str, ...]
    restrictions: str | tuple[int, ...]
    _models: ModelPrior
    """The prior over which risk prices are free."""
    _months_per_period: float

    @property
    def maturities(self) -> list[float]:
        """The maturities that the model uses, in months."""
        return self.panel.maturities

    @property
    def is_selecting(self) -> bool:
        """Whether the data choose the restrictions."""
        return self.restrictions == "select"

    def replace(self, **changes: Any) -> Any:
        """Return a model with some arguments changed, as in `model.replace(g=1000)`."""
        arguments = self._arguments()
        if unknown := sorted(set(changes) - set(arguments)):
            raise InputError(
                f"{type(self).__name__} has no argument {unknown[0]!r}. It has {', '.join(arguments)}."
            )
        is_fixed = (
            not isinstance(changes.get("restrictions", ""), str) or changes.get("restrictions") == "none"
        )
        if is_fixed and "model_prior" in arguments:
            arguments["model_prior"] = None
        model = type(self)(**arguments | changes)
        if "panel" not in changes and model.panel.to_frame().equals(self.panel.to_frame()):
            model.panel.notes = self.panel.notes  # They say what the default sample left out.
        return model

    def __repr__(self) -> str:
        return f"<{self.describe()}; {self.panel.describe()}>"

    def _as_panel(self, data: Any) -> Any:
        """Return other data for this model as a panel."""
        if isinstance(data, pd.DataFrame):
            is_daily = isinstance(data.index, pd.DatetimeIndex) and not data.index.to_period("M").is_unique
            return read_yields(data, frequency="daily" if is_daily else None)
        if type(data) is not YieldPanel:
            raise InputError(f"Pass a panel from read_yields or a DataFrame, not a {type(data).__name__}.")
        return data

    def _instruments(
        self, panel: YieldPanel | None = None, dates: pd.DatetimeIndex | None = None
    ) -> Instruments:
        """Return the model's rates on a typical date, or on some dates by a panel's calendar."""
        ends = np.array(self.maturities)
        return Instruments(pd.Index(self.maturities, name="maturity"), 0 * ends, ends)

    def _inputs(self) -> dict[str, Any]:
        """Return the arguments, without any data that the posterior does not depend on."""
        return self._arguments() | {"panel": self.panel.to_frame()}

    def _varied_arguments(self) -> dict[str, Sequence[float]]:
        """Return the arguments that `prior_sensitivity` varies, with the values that it tries by default."""
        return {}

    def _remarks(self, draws: Params) -> list[str]:
        """Return warnings about the model that its posterior gives rise to."""
        return []

    @abc.abstractmethod
    def _measurement_errors(self, draws: Params, rng: np.random.Generator) -> np.ndarray:
        """Return one date's errors, by draw and maturity."""

    @abc.abstractmethod
    def describe(self) -> str:
        """Return the model in one line."""

    @abc.abstractmethod
    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that would build this model again."""

    @abc.abstractmethod
    def _labels(self) -> Labels:
        """Return the labels of the posterior."""

    @abc.abstractmethod
    def _checked_params(self, params: Mapping[str, Any]) -> Params:
        """Return one draw as arrays, provided that it is valid."""

    @abc.abstractmethod
    def _affine_models(self, draws: Params) -> AffineModel:
        """Return the common record of each draw."""

    @abc.abstractmethod
    def _paths(self, draws: Params, panel: Any = None) -> Paths:
        """Return the factors on the model's dates, or on those of another panel."""

    @abc.abstractmethod
    def _maximum_likelihood(self) -> MaximumLikelihood:
        """Return the estimate under the model's restrictions."""

    @abc.abstractmethod
    def _log_likelihoods(self, draws: Params) -> np.ndarray:
        """Return the log density of all the data, by draw."""

    @abc.abstractmethod
    def _log_priors(self, draws: Params) -> np.ndarray:
        """Return the log prior density of the named parameters, by draw, not renormalised for any cut."""

    @abc.abstractmethod
    def _pointwise(self, draws: Params) -> np.ndarray:
        """Return the log density of each date's data given the past, by draw."""

    @abc.abstractmethod
    def _replicate(self, draws: Params, seed: int) -> np.ndarray:
        """Return a panel for each draw, from the densities of `_pointwise`."""


def require_model(model: Any, kind: type = Model) -> None:
    """Refuse anything that is not a model of this kind."""
    if not isinstance(model, kind):
        wanted = ", such as dtsm.JSZ(panel)," if kind is Model else f" from dtsm.{kind.__name__},"
        raise InputError(f"Pass a model{wanted} not a {type(model).__name__}.")


def plain_params(params: Params) -> dict[str, Any]:
    """Return one draw with its scalars as floats, and with no negative zero."""
    return {name: np.array(value) + 0.0 if np.ndim(value) else float(value) for name, value in params.items()}
