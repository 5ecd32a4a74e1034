"""The numbers behind a futures model: its contracts' calendar, its prior, and its posterior's peak."""

import copy
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from dtsm_jax.affine import steady
from dtsm_jax.core import risk_prices
from dtsm_jax.core.latent import LANES, PATH_BATCH, Latent
from dtsm_jax.core.priors import (
    Bernoulli,
    indicator_prior,
)
from dtsm_jax.core.spec import Instruments, MaximumLikelihood, Params, plain_params
from dtsm_jax.data.futures import TRADING_DAYS_PER_MONTH, FuturesPanel
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import spacing_of
from dtsm_jax.data.read_futures import read_futures
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.newton import climb
from dtsm_jax.inference.search import Listed
from dtsm_jax.inference.target import Target
from dtsm_jax.models.futures import posterior, returns
from dtsm_jax.models.futures.design import N_FACTORS, Design, Quarter
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import (
    Labels,
    named_arrays,
    require_cholesky,
)
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property


class FuturesSpec(Latent):
    """Three latent factors that step once a trading day."""

    panel: FuturesPanel
    design: Design
    factor_names = risk_prices.FACTOR_NAMES[:N_FACTORS]
    price_names = ("lambda1",)
    has_convexity = False
    yield_name = "average short rate"

    def __init__(
        self,
        panel: FuturesPanel,
        day_in_quarter: str,
        days_per_quarter: int,
        prior: posterior.Prior,
        is_selecting: bool,
    ) -> None:
        """Take a prior whose indicators are those of λ₁ alone."""
        self.panel, self.day_in_quarter, self.days_per_quarter = panel, day_in_quarter, days_per_quarter
        self.models, self.is_selecting = prior.models, is_selecting
        self.prior = prior._replace(models=prior.models.after_free(N_FACTORS))
        self.design = self.design_on(panel)[0]

    @property
    def months_per_period(self) -> float:
        return 3 / self.days_per_quarter

    def as_panel(self, data: object) -> FuturesPanel:
        return as_futures(data)

    def _first_days(self, days: int | np.ndarray) -> np.ndarray:
        """Return the days until each contract's quarter starts, on some days of the present quarter."""
        quarters = np.array(self.panel.contracts) - (self.panel.kind == "sofr")
        return quarters * self.days_per_quarter - np.asarray(days)[..., None]

    def _days(self, panel: FuturesPanel, dates: pd.DatetimeIndex) -> int | np.ndarray:
        """Return the day in the quarter: one for all dates, or one for each."""
        if self.day_in_quarter == "constant":
            return self.days_per_quarter // 2
        if panel.kind == "forward":
            raise InputError("Forward rates at constant horizons never roll. Use day_in_quarter='constant'.")
        return (panel.elapsed(dates) * self.days_per_quarter + 1e-9).astype(int)

    def design_on(self, data: YieldPanel) -> tuple[Design, pd.DatetimeIndex]:
        panel = as_futures(data)
        if (panel.kind == "sofr") != (self.panel.kind == "sofr"):
            raise InputError(f"The model is for {self.panel.kind} contracts, and these are {panel.kind}.")
        frame = panel.select(self.panel.contracts).every_period()
        rates, days = frame.to_numpy(), self._days(panel, frame.index)
        first_days = self._first_days(np.arange(self.days_per_quarter) if np.ndim(days) else days)
        return Design(
            Quarter(self.days_per_quarter),
            rates,
            steady.schedule(rates, N_FACTORS),
            first_days,
            np.asarray(days) if np.ndim(days) else None,
        ), frame.index

    def instruments(
        self, panel: YieldPanel | None = None, dates: pd.DatetimeIndex | None = None
    ) -> Instruments:
        days = self._days(panel, dates) if isinstance(panel, FuturesPanel) else self.days_per_quarter // 2
        starts = self._first_days(days) * self.months_per_period
        return Instruments(pd.Index(self.panel.contracts, name="contract"), starts, starts + 3)

    @cached_property
    @in_float64
    def _rough(self) -> list[tuple[Params, np.ndarray]]:
        return posterior.rough_estimates(self.design)

    @cached_property
    @in_float64
    def target(self) -> Target:
        """The posterior. Its guide is the mean of the factors' moments at the unrestricted mode."""
        (params, factors), every = self._rough[0], np.ones(N_FACTORS * (N_FACTORS + 1), dtype=bool)
        free = self.prior._replace(models=indicator_prior(Bernoulli(), len(every)))
        data = posterior.Posterior(self.design, free, posterior.transitions(factors, np), params["sigma"])
        starts = np.array([posterior.from_params(each, params["sigma"]) for each, _ in self._rough])
        target = Target(posterior.density, data, self.prior.models, starts[0], posterior.N_CURVED, LANES)
        target = target._replace(scatter=Listed(starts[1:]))

        # The first guide is noisy, which makes the closed form poor. So the first search holds λ at zero.
        target = self._guided(self._guided(target, ~every), every)
        return target._replace(data=target.data._replace(prior=self.prior))

    def _guided(self, target: Target, included: np.ndarray) -> Target:
        """Return the target with its start and its guide taken at one model's mode."""
        start = target.peaks(included, np.random.default_rng(0), tolerance=0.5).peaks[0].position
        paths = self.sampled_paths(
            self.design, take(target.evaluate(start, included)[1], np.zeros(PATH_BATCH, int))
        )
        guide = jax.tree.map(
            lambda *each: np.mean(each, axis=0), *(posterior.transitions(path, np) for path in paths)
        )
        return target._replace(data=target.data._replace(guide=guide), start=start)

    @in_float64
    def maximum_likelihood(self) -> MaximumLikelihood:
        free = self.prior.models.forced_in | self.prior.models.is_open
        exact, size = self.exact_target(prior_power=0.0), len(self.target.start)
        best = take(self.target.evaluate(self.target.start, free)[1], 0)

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, Params]:
            full = np.zeros((len(np.atleast_2d(points)), size + len(free)))
            full[:, np.r_[np.ones(size, bool), free]] = points
            return exact.evaluate(full, free)

        start = np.r_[self.target.start, risk_prices.join_draws(best["lambda0"], best["lambda1"])[free]]
        peak = climb(lambda points: evaluate(points)[0], start, tolerance=1e-5)
        return MaximumLikelihood(
            plain_params(take(evaluate(peak.position)[1], 0)), peak.value, len(start), len(self.panel)
        )

    def restricted(self, models: ModelPrior) -> "FuturesSpec":
        """Return the spec with other restrictions, without searching for the mode again."""
        other, target = copy.copy(self), self.target
        other.models, other.is_selecting = models, bool(models.is_open.any())
        other.prior = self.prior._replace(models=models.after_free(N_FACTORS))
        other.target = target._replace(
            data=target.data._replace(prior=other.prior), models=other.prior.models
        )
        return other

    @cached_property
    @in_float64
    def without_slopes(self) -> Params:
        """The one draw at the target's start that has every risk price at zero."""
        return self.target.evaluate(self.target.start, np.zeros(N_FACTORS * (N_FACTORS + 1), bool))[1]

    @in_float64
    def simulated(
        self, params: Params, n_dates: int, seed: int, first: np.ndarray | None = None
    ) -> FuturesPanel:
        dates = pd.bdate_range(self.panel.dates[0], periods=n_dates)
        blank = pd.DataFrame(0.0, dates, self.panel.contracts)
        empty = FuturesPanel(blank, self.panel.kind, "Simulated from FuturesAFNS")
        start = self._rough[0][1][0] if first is None else first
        return empty.with_frame(blank + self.history(self.design_on(empty)[0], params, n_dates, seed, start))

    def analyses(self) -> dict[str, Callable[..., pd.DataFrame]]:
        return {"futures_predictability": returns.futures_predictability}

    def exact_target(self, prior_power: float = 1.0) -> Target:
        """Return the posterior in coordinates that end with the twelve risk prices."""
        data = self.target.data._replace(prior_power=np.float64(prior_power))
        return self.target._replace(density=_exact_density, data=data)

    def varied_arguments(self) -> dict[str, Sequence[float | str]]:
        return {"prior_variance": (100, 10, 1, 0.1, 0.01)}

    def remarks(self, draws: Params) -> list[str]:
        trading_days = 3 * TRADING_DAYS_PER_MONTH
        if self.days_per_quarter == trading_days:
            return []
        return [
            f"Expectations and premia count {self.days_per_quarter} steps to a quarter, though it has about "
            f"{trading_days} trading days, which is what forecasts count. Fit with "
            f"days_per_quarter={trading_days} to make them agree."
        ]

    def checked_params(self, params: Mapping[str, object]) -> Params:
        shapes = {"rho": (), "sigma": (3, 3), "sigma_e": (), "lambda0": (3,), "lambda1": (3, 3)}
        arrays = named_arrays(params, shapes, positive=("rho", "sigma_e"), labels=self.labels())
        require_cholesky("sigma", arrays["sigma"])
        if arrays["rho"] >= 1:
            raise InputError(f"rho must be below 1, not {arrays['rho']:g}.")
        return arrays

    @in_float64
    def log_priors(self, draws: Params) -> np.ndarray:
        return in_batches(lambda batch: posterior.log_priors(self.prior, batch), draws, PATH_BATCH)

    def labels(self) -> Labels:
        dims, coords = risk_prices.labels(self.factor_names, N_FACTORS**2, self.is_selecting)
        return {"rho": (), **dims}, coords


def _exact_density(data: posterior.Posterior, position: Array, included: Array, noise: Array) -> tuple:
    value, is_allowed, params = data.log_density(
        position[: -len(included)], position[-len(included) :], included
    )
    return value, 1.0 * is_allowed, params


def as_futures(data: object) -> FuturesPanel:
    """Return a panel of daily futures, reading it if it is a DataFrame."""
    if not isinstance(data, FuturesPanel | pd.DataFrame):
        raise InputError(f"Pass a panel from read_futures or a DataFrame, not a {type(data).__name__}.")
    panel = data if isinstance(data, FuturesPanel) else read_futures(data)
    if (spacing := spacing_of(panel.dates.to_numpy(), True, "the strip")) != "daily":
        raise InputError(f"The model takes one step a trading day, but these rates are {spacing}.")
    return panel
