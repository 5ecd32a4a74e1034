"""The futures model that users build."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dtsm_jax.affine import steady
from dtsm_jax.core import risk_prices, samples
from dtsm_jax.core.latent import PATH_BATCH, LatentModel
from dtsm_jax.core.model import Instruments, Labels, MaximumLikelihood, Params, plain_params
from dtsm_jax.core.priors import (
    Bernoulli,
    BetaBinomial,
    InverseGamma,
    InverseWishart,
    checked_prior,
    shock_prior,
)
from dtsm_jax.data.futures import TRADING_DAYS_PER_MONTH, FuturesPanel
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.data.periods import spacing_of
from dtsm_jax.data.read_futures import read_futures
from dtsm_jax.inference.newton import climb
from dtsm_jax.inference.search import Listed
from dtsm_jax.inference.target import Target
from dtsm_jax.models.futures import posterior
from dtsm_jax.models.futures.design import N_FACTORS, Design, Quarter
from dtsm_jax.support.batching import in_batches, take
from dtsm_jax.support.checks import (
    finite_array,
    named_arrays,
    one_of,
    positive_number,
    require_cholesky,
    whole_number,
)
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property

_FEWEST_DATES = 60
_SIGMA_PRIOR = InverseWishart(4, 1e-4)
_SIGMA_E_PRIOR = InverseGamma(1, 1e-6)


class FuturesAFNS(LatentModel):
    """Bauer's (2011) daily model of futures rates: three latent factors, with zero restrictions on λ₁.

    Args:
        panel: Rates from `read_futures` or `forward_strip`, or a DataFrame for `read_futures` to read.
        restrictions: "select" to let the data choose, "none" to leave all of λ₁ free, or its free elements,
            such as [2]. They are numbered from 1 to 9, column by column. λ₀ is always free.
        day_in_quarter: "constant" prices every date as mid-quarter. "actual" follows the contracts' calendar,
            so that a roll does not look like a shock.
        days_per_quarter: How many steps make a quarter in the contracts' prices, and in their split into
            expectations and premia. The paper counts 91, and 63 agrees with the calendar. As time passes, the
            model steps once a trading day in either case.
        prior_variance: Of each free risk price.
        model_prior: `Bernoulli` or `BetaBinomial`, when selecting. A number or a list means `Bernoulli`.
        sigma_prior: On ΣΣ'. By default `InverseWishart(4, 1e-4)`.
        sigma_e_prior: On σ_e². By default `InverseGamma(1, 1e-6)`.
    """

    _name = "FuturesAFNS"
    _has_convexity = False
    _yield_name = "average short rate"
    panel: FuturesPanel

    def __init__(
        self,
        panel: FuturesPanel | pd.DataFrame,
        restrictions: str | Iterable[int] = "select",
        *,
        day_in_quarter: str = "constant",
        days_per_quarter: int = 91,
        prior_variance: float = 1.0,
        model_prior: Bernoulli | BetaBinomial | float | Sequence[float] | None = None,
        sigma_prior: InverseWishart | None = None,
        sigma_e_prior: InverseGamma | None = None,
    ) -> None:
        self.full_panel = self.panel = self._as_panel(panel)
        self.day_in_quarter = one_of("day_in_quarter", day_in_quarter, ("constant", "actual"))
        self.days_per_quarter = whole_number("days_per_quarter", days_per_quarter, 20, 100)
        self.prior_variance = positive_number("prior_variance", prior_variance)
        self.sigma_prior = checked_prior("sigma_prior", sigma_prior, InverseWishart) or _SIGMA_PRIOR
        self.sigma_e_prior = checked_prior("sigma_e_prior", sigma_e_prior, InverseGamma) or _SIGMA_E_PRIOR
        self.restrictions, self.model_prior, self._models = risk_prices.model_space(
            restrictions, model_prior, N_FACTORS**2
        )
        self.factor_names, self._months_per_period = (
            risk_prices.FACTOR_NAMES[:N_FACTORS],
            3 / self.days_per_quarter,
        )

        if self.panel.kind == "sofr" and 1 in self.panel.contracts:
            note = "Left out the front SOFR contract, whose quarter is already running."
            self.panel = self.panel.with_frame(self.panel.to_frame().drop(columns=1), [note])
        self.panel = self.panel.with_frame(self.panel.every_period())
        samples.require_observed(self.panel.to_frame().add_prefix("contract "), N_FACTORS, _FEWEST_DATES)
        self._design = self._design_on(self.panel)[0]
        shocks = shock_prior(N_FACTORS, self.sigma_prior, self.sigma_e_prior)
        self._prior = posterior.Prior(
            self._models.after_free(N_FACTORS), np.float64(self.prior_variance), shocks
        )

    @property
    def contracts(self) -> list[int]:
        """The contracts that the model uses."""
        return self.panel.contracts

    @property
    def maturities(self) -> list[float]:
        """The whole months from mid-quarter to the end of each contract's quarter."""
        return [3 * (contract - (self.panel.kind == "sofr")) + 1 for contract in self.contracts]

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The posterior as a NumPyro model function, with the factors integrated out. It needs float64."""
        from dtsm_jax.models.futures.program import build  # NumPyro takes a second to import.

        return build(self)

    @in_float64
    def simulate(
        self,
        params: Mapping[str, Any],
        n_dates: int = 300,
        seed: int = 0,
        *,
        initial: ArrayLike | None = None,
    ) -> FuturesPanel:
        """Return rates drawn from the model on weekdays.

        By default the factors start as they do in the data.
        """
        start = self._rough[0][1][0] if initial is None else initial
        first = finite_array("initial", start, (N_FACTORS,), {"factor": self.factor_names})
        dates = pd.bdate_range(self.panel.dates[0], periods=whole_number("n_dates", n_dates, 1))
        empty = FuturesPanel(
            pd.DataFrame(0.0, dates, self.contracts), self.panel.kind, "Simulated from FuturesAFNS"
        )
        rates = self._simulated(self._design_on(empty)[0], params, n_dates, seed, first)
        return empty.with_frame(pd.DataFrame(rates, dates, self.contracts))

    def describe(self) -> str:
        """Return the model in one line."""
        restrictions = risk_prices.describe(self._models, self.is_selecting)
        return f"FuturesAFNS, {restrictions}, {self.day_in_quarter} day in the quarter"

    def _as_panel(self, data: Any) -> Any:
        if not isinstance(data, FuturesPanel | pd.DataFrame):
            raise InputError(f"Pass a panel from read_futures or a DataFrame, not a {type(data).__name__}.")
        panel = data if isinstance(data, FuturesPanel) else read_futures(data)
        if (spacing := spacing_of(panel.dates.to_numpy(), True, "the strip")) != "daily":
            raise InputError(f"The model takes one step a trading day, but these rates are {spacing}.")
        return panel

    def _first_days(self, days: Any) -> np.ndarray:
        """Return the days until each contract's quarter starts, on some days of the present quarter."""
        quarters = np.array(self.contracts) - (self.panel.kind == "sofr")
        return quarters * self.days_per_quarter - np.asarray(days)[..., None]

    def _days(self, panel: FuturesPanel, dates: pd.DatetimeIndex) -> Any:
        """Return the day in the quarter: one for all dates, or one for each."""
        if self.day_in_quarter == "constant":
            return self.days_per_quarter // 2
        if panel.kind == "forward":
            raise InputError("Forward rates at constant horizons never roll. Use day_in_quarter='constant'.")
        return (panel.elapsed(dates) * self.days_per_quarter + 1e-9).astype(int)

    def _design_on(self, panel: FuturesPanel) -> tuple[Design, pd.DatetimeIndex]:
        if (panel.kind == "sofr") != (self.panel.kind == "sofr"):
            raise InputError(f"The model is for {self.panel.kind} contracts, and these are {panel.kind}.")
        frame = panel.select(self.contracts).every_period()
        rates, days = frame.to_numpy(), self._days(panel, frame.index)
        first_days = self._first_days(np.arange(self.days_per_quarter) if np.ndim(days) else days)
        return Design(
            Quarter(self.days_per_quarter),
            rates,
            steady.schedule(rates, N_FACTORS),
            first_days,
            days if np.ndim(days) else None,
        ), frame.index

    def _instruments(
        self, panel: YieldPanel | None = None, dates: pd.DatetimeIndex | None = None
    ) -> Instruments:
        days = self._days(panel, dates) if isinstance(panel, FuturesPanel) else self.days_per_quarter // 2
        starts = self._first_days(days) * self._months_per_period
        return Instruments(pd.Index(self.contracts, name="contract"), starts, starts + 3)

    @cached_property
    @in_float64
    def _rough(self) -> list[tuple[Params, np.ndarray]]:
        return posterior.rough_estimates(self._design)

    @cached_property
    @in_float64
    def _target(self) -> Target:
        """The posterior. Its guide is the mean of the factors' moments at the unrestricted mode."""
        (params, factors), every = self._rough[0], np.ones(N_FACTORS * (N_FACTORS + 1), dtype=bool)
        free = self._prior._replace(models=Bernoulli()._arrays(len(every)))
        data = posterior.Posterior(self._design, free, posterior.transitions(factors, np), params["sigma"])
        starts = np.array([posterior.from_params(each, params["sigma"]) for each, _ in self._rough])
        target = Target(posterior.density, data, self._prior.models, starts[0], posterior.N_CURVED)
        target = target._replace(scatter=Listed(starts[1:]))

        # The first guide is noisy, which makes the closed form poor. So the first search holds λ at zero.
        target = self._guided(self._guided(target, ~every), every)
        return target._replace(data=target.data._replace(prior=self._prior))

    def _guided(self, target: Target, included: np.ndarray) -> Target:
        """Return the target with its start and its guide taken at one model's mode."""
        start = target.peaks(included, np.random.default_rng(0), tolerance=0.5).peaks[0].position
        paths = self._sampled_paths(
            self._design, take(target.evaluate(start, included)[1], np.zeros(PATH_BATCH, int))
        )
        guide = jax.tree.map(
            lambda *each: np.mean(each, axis=0), *(posterior.transitions(path, np) for path in paths)
        )
        return target._replace(data=target.data._replace(guide=guide), start=start)

    @in_float64
    def _maximum_likelihood(self) -> MaximumLikelihood:
        free = self._prior.models.forced_in | self._prior.models.is_open
        exact, size = self._exact_target(prior_power=0.0), len(self._target.start)
        best = take(self._target.evaluate(self._target.start, free)[1], 0)

        def evaluate(points: np.ndarray) -> tuple[np.ndarray, Params]:
            full = np.zeros((len(np.atleast_2d(points)), size + len(free)))
            full[:, np.r_[np.ones(size, bool), free]] = points
            return exact.evaluate(full, free)

        start = np.r_[self._target.start, risk_prices.join_draws(best["lambda0"], best["lambda1"])[free]]
        peak = climb(lambda points: evaluate(points)[0], start, tolerance=1e-5)
        return MaximumLikelihood(
            plain_params(take(evaluate(peak.position)[1], 0)), peak.value, len(start), len(self.panel)
        )

    def _restricted(self, restrictions: Any) -> "FuturesAFNS":
        """Return the model with other restrictions, without searching for the mode again."""
        other = self.replace(restrictions=restrictions)
        other._target = self._target._replace(
            data=self._target.data._replace(prior=other._prior), models=other._prior.models
        )
        return other

    def _exact_target(self, prior_power: float = 1.0) -> Target:
        """Return the posterior in coordinates that end with the twelve risk prices."""
        data = self._target.data._replace(prior_power=np.float64(prior_power))
        return self._target._replace(density=_exact_density, data=data)

    def _arguments(self) -> dict[str, Any]:
        names = ["restrictions", "day_in_quarter", "days_per_quarter", "prior_variance"]
        names += ["model_prior", "sigma_prior", "sigma_e_prior"]
        return {"panel": self.full_panel, **{name: getattr(self, name) for name in names}}

    def _varied_arguments(self) -> dict[str, Sequence[float]]:
        return {"prior_variance": (100, 10, 1, 0.1, 0.01)}

    def _remarks(self, draws: Params) -> list[str]:
        trading_days = 3 * TRADING_DAYS_PER_MONTH
        if self.days_per_quarter == trading_days:
            return []
        return [
            f"Expectations and premia count {self.days_per_quarter} steps to a quarter, though it has about "
            f"{trading_days} trading days, which is what forecasts count. Fit with "
            f"days_per_quarter={trading_days} to make them agree."
        ]

    def _checked_params(self, params: Mapping[str, Any]) -> Params:
        shapes = {"rho": (), "sigma": (3, 3), "sigma_e": (), "lambda0": (3,), "lambda1": (3, 3)}
        arrays = named_arrays(params, shapes, positive=("rho", "sigma_e"), labels=self._labels())
        require_cholesky("sigma", arrays["sigma"])
        if arrays["rho"] >= 1:
            raise InputError(f"rho must be below 1, not {arrays['rho']:g}.")
        return arrays

    @in_float64
    def _log_priors(self, draws: Params) -> np.ndarray:
        return in_batches(lambda batch: posterior.log_priors(self._prior, batch), draws, PATH_BATCH)

    def _labels(self) -> Labels:
        dims, coords = risk_prices.labels(self.factor_names, N_FACTORS**2, self.is_selecting)
        return {"rho": (), **dims}, coords


def _exact_density(data: posterior.Posterior, position: Any, included: Any, noise: Any) -> tuple:
    value, is_allowed, params = data.log_density(
        position[: -len(included)], position[-len(included) :], included
    )
    return value, 1.0 * is_allowed, params
