"""The numbers behind an AFNS model: its state-space design, its prior, and its posterior's peaks."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dtsm_jax.core import samples
from dtsm_jax.core.latent import LANES, Latent
from dtsm_jax.core.priors import FACTOR_NAMES
from dtsm_jax.core.spec import MaximumLikelihood, Params, plain_params
from dtsm_jax.data.panel import PERIOD_CODES, YieldPanel
from dtsm_jax.inference.target import Target
from dtsm_jax.models.afns import coordinates, inputs, posterior, prior, starts
from dtsm_jax.models.afns.design import N_LATENT, Design, Layout, build_design
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import Labels
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property


class AFNSSpec(Latent):
    """Three latent factors and any macro series. δ and their means are from the first `n_known` dates."""

    design: Design
    price_names = ("lambda0",)

    def __init__(
        self, panel: YieldPanel, all_macro: pd.DataFrame, layout: Layout, numbers: prior.Prior, n_known: int
    ) -> None:
        self.panel, self.all_macro, self.prior = panel, all_macro, numbers
        self.factor_names = (*FACTOR_NAMES[:N_LATENT], *all_macro.columns)
        self.has_exact_series = bool(layout.n_macro)
        yields, macro = panel.to_frame(), all_macro.loc[panel.dates]
        self._means = macro.iloc[:n_known].mean().to_numpy()
        observations = np.column_stack([yields, macro - self._means])
        self.design = build_design(layout, observations, inputs.mean_short_rate(yields.iloc[:n_known]))

    @property
    def macro_means(self) -> pd.Series:
        return pd.Series(self._means, self.all_macro.columns)

    def design_on(self, panel: YieldPanel) -> tuple[Design, pd.DatetimeIndex]:
        is_other = panel.frequency != self.panel.frequency
        yields = panel.select(self.panel.maturities).every_period()
        # A date within a period knows the macro data of the period before.
        day, code = pd.Timedelta(days=1), PERIOD_CODES[self.panel.frequency]
        macro = self.all_macro.reindex((yields.index + day).to_period(code).start_time - day) - self._means
        layout = dataclasses.replace(self.design.layout, are_dates_independent=is_other)
        return build_design(
            layout, np.column_stack([yields, macro]), self.design.mean_short_rate
        ), yields.index

    def target(self, n_dates: int | None = None, **powers: float) -> Target:
        """Return the posterior given the first dates, with rough estimates as the starts of any search."""
        count = n_dates or len(self.panel)
        switches = {name: np.float64(each) for name, each in powers.items()}
        data = posterior.Posterior(self.design, self.prior, np.int64(count), **switches)
        guesses = starts.Starts(self.design, count)
        return Target(
            posterior.density,
            data,
            self.models,
            guesses.first(),
            coordinates.N_CURVED,
            LANES,
            scatter=guesses.others,
        )

    @cached_property
    def mode(self) -> tuple[np.ndarray, float, Params]:
        """The posterior's highest point: its coordinates, its height and its parameters."""
        return self._peak(jacobian_power=0)

    def maximum_likelihood(self) -> MaximumLikelihood:
        position, value, params = self._peak(self.mode[0], prior_power=0, jacobian_power=0)
        return MaximumLikelihood(plain_params(params), value, len(position), len(self.panel))

    def remarks(self, draws: Params) -> list[str]:
        means = {name: values.mean(axis=0) for name, values in draws.items()}
        names = prior.conflicts(self.prior, self.design.layout, means, self.factor_names)
        return [
            "The prior and the data conflict: the posterior mean lies in the prior's outer 0.1% for "
            f"{', '.join(names)}. The default priors suit US yields. Check them with dtsm.prior_predictive, "
            "and try wider ones."
        ] * bool(names)

    def identity(self, arguments: dict[str, object]) -> dict[str, object]:
        return super().identity(arguments) | {"macro": self.all_macro.loc[self.panel.dates]}

    def checked_params(self, params: Mapping[str, object]) -> Params:
        return inputs.checked_params(params, self.design.layout, self.labels())

    def log_priors(self, draws: Params) -> np.ndarray:
        return prior.log_priors(self.prior, self.design.layout, draws)

    def labels(self) -> Labels:
        dims: dict[str, tuple[str, ...]] = {
            "transition": ("factor", "driver"),
            "kappa": (),
            "lambda0": ("risk",),
            "shock_sd": ("factor",),
            "shock_corr": ("factor", "shock"),
            "sigma_e": ("maturity",),
        }
        names = list(self.factor_names)
        labels = {"factor": names, "driver": names, "shock": names, "risk": names[:N_LATENT]}
        coords = {dim: (dim, each) for dim, each in labels.items()}
        return dims, {**coords, "maturity": ("maturity", self.panel.maturities)}

    def simulated(self, params: Params, n_dates: int, seed: int) -> YieldPanel:
        return self.simulated_with_macro(params, n_dates, seed)[0]

    def simulated_with_macro(
        self, params: Params, n_dates: int, seed: int
    ) -> tuple[YieldPanel, pd.DataFrame]:
        """Return new yields, and the macro series that go with them."""
        series = self.history(self.design, params, n_dates, seed)
        yields, macro = np.split(series, [len(self.panel.maturities)], axis=1)
        panel = samples.simulated_panel(yields, self.panel, "AFNS")
        return panel, pd.DataFrame(macro + self._means, panel.dates, self.all_macro.columns)

    @in_float64
    def _peak(self, start: np.ndarray | None = None, **powers: float) -> tuple[np.ndarray, float, Params]:
        target, plan = self.target(None, **powers), self.design.schedule
        if powers.get("prior_power") == 0 and any(run.series is None for run in plan.runs):
            # Without its prior an error may all but vanish, and only the plain filter then keeps its digits.
            design = self.design._replace(schedule=dataclasses.replace(plan, is_regular=False))
            target = target._replace(data=target.data._replace(design=design))
        target, no_indicators = target if start is None else target._replace(start=start), np.empty(0, bool)
        peak = target.peaks(no_indicators, np.random.default_rng(0), tolerance=1e-5).peaks[0]
        if not np.isfinite(peak.value):
            raise InputError("The likelihood cannot be evaluated on these data. Check their units.")
        return peak.position, peak.value, take(target.evaluate(peak.position, no_indicators)[1], 0)
