"""The AFNS model that users build."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dtsm_jax.core import samples
from dtsm_jax.core.latent import LatentModel
from dtsm_jax.core.model import Labels, MaximumLikelihood, Params, plain_params
from dtsm_jax.core.priors import InverseGamma, ModelPrior, StudentT
from dtsm_jax.core.risk_prices import FACTOR_NAMES
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.data.panel import MONTHS_PER_PERIOD, PERIOD_CODES, YieldPanel
from dtsm_jax.inference.target import Target
from dtsm_jax.models.afns import coordinates, inputs, posterior, prior, starts
from dtsm_jax.models.afns.design import N_LATENT, Design, Layout, build_design
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import one_of, valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64
from dtsm_jax.support.threads import cached_property

Students = StudentT | Sequence[StudentT | None] | None
InverseGammas = InverseGamma | Sequence[InverseGamma | None] | None


class AFNS(LatentModel):
    """The arbitrage-free Nelson-Siegel model of Chib and Kang (2016), with optional macro factors.

    The yields and the macro data may have gaps. The priors default to the paper's. Give one for all elements,
    or a list with one for each, in which None keeps the default.

    Args:
        panel: Monthly or quarterly yields from `read_yields`, or a DataFrame for it to read.
        macro: Observed factors by date, as a DataFrame or a file. They are demeaned.
        maturities: By default all of the panel's if there are at most 20, else 1, 3 and 6 months and 1 to
            5, 7 and 10 years.
        transition: Whether the matrix G of the P dynamics is "full" or "diagonal".
        kappa_prior: On exp(−κ).
        lambda0_prior: On the three constant risk prices.
        diagonal_prior: On the diagonal of G.
        off_diagonal_prior: On its other entries.
        shock_sd_prior: On each shock's standard deviation, not its variance.
        sigma_e_prior: On each maturity's error variance.

    Attributes:
        macro: The macro series on the model's dates, not demeaned.
        priors: The prior of each element, by argument name.
    """

    _name = "AFNS"

    def __init__(
        self,
        panel: YieldPanel | pd.DataFrame,
        macro: Any = None,
        maturities: Iterable[Maturity] | None = None,
        *,
        transition: str = "full",
        kappa_prior: StudentT | None = None,
        lambda0_prior: Students = None,
        diagonal_prior: Students = None,
        off_diagonal_prior: StudentT | None = None,
        shock_sd_prior: InverseGammas = None,
        sigma_e_prior: InverseGammas = None,
    ) -> None:
        self.full_panel = samples.as_yields(panel, "AFNS")
        self.panel = inputs.choose_sample(self.full_panel, maturities)
        self._all_macro = inputs.aligned_macro(macro, self.panel)
        self.macro = self._all_macro.loc[self.panel.dates]
        self._has_exact_series = bool(self.macro.shape[1])
        self.transition = one_of("transition", transition, ("full", "diagonal"))
        self.factor_names = (*FACTOR_NAMES[:N_LATENT], *self.macro.columns)
        self.restrictions, self._models = (), ModelPrior(np.empty(0), np.empty(0), np.zeros(1))

        step = self._months_per_period = MONTHS_PER_PERIOD[self.panel.frequency]
        layout = Layout(
            tuple(int(months) // step for months in self.maturities),
            12 // step,
            self.macro.shape[1],
            transition == "diagonal",
        )
        given = kappa_prior, lambda0_prior, diagonal_prior, off_diagonal_prior, shock_sd_prior, sigma_e_prior
        self._given_priors = dict(zip(prior.FAMILIES, given, strict=True))
        self.priors = prior.checked_priors(
            self._given_priors, prior.default_priors(step, self.macro.to_numpy()), layout
        )
        self._prior = prior.build_prior(self.priors, layout.size)
        self._centre_on(layout, len(self.panel))

    @property
    def numpyro_model(self) -> Callable[[], None]:
        """The posterior as a NumPyro model function, with the factors integrated out. It needs float64."""
        from dtsm_jax.models.afns.program import build  # NumPyro takes a second to import.

        return build(self)

    def simulate(
        self, params: Mapping[str, Any], n_dates: int = 300, seed: int = 0, *, with_macro: bool = False
    ) -> Any:
        """Return a panel of yields drawn from the model. `with_macro` adds a frame of the macro series."""
        yields, macro = np.split(
            self._simulated(self._design, params, n_dates, seed), [len(self.maturities)], axis=1
        )
        panel = samples.simulated_panel(yields, self.panel, "AFNS")
        return (
            (panel, pd.DataFrame(macro + self._macro_means, panel.dates, self.macro.columns))
            if with_macro
            else panel
        )

    def prior_draws(self, draws: int = 4000, seed: int = 0) -> Params:
        """Return draws from the prior, with the draw as each array's first axis."""
        count, rng = whole_number("draws", draws, 1), np.random.default_rng(valid_seed(seed))
        for factor in (2, 20, 200):
            found = self._prior.sample(self._design.layout, factor * max(count, 50), rng)
            if len(found["kappa"]) >= count:
                return take(found, slice(count))
        raise InputError(
            "Almost every draw from the prior is explosive. Change diagonal_prior or kappa_prior."
        )

    def describe(self) -> str:
        """Return the model in one line."""
        macro = f" with {', '.join(self.macro.columns)}" * bool(self.macro.shape[1])
        return f"AFNS({N_LATENT},{self.macro.shape[1]}){macro}, {self.transition} transition matrix"

    def _centre_on(self, layout: Layout, n_dates: int) -> None:
        """Take δ and the macro series' means from the first dates."""
        yields = self.panel.to_frame()
        self._macro_means = self.macro.iloc[:n_dates].mean().to_numpy()
        observations = np.column_stack([yields, self.macro - self._macro_means])
        self._design = build_design(layout, observations, inputs.mean_short_rate(yields.iloc[:n_dates]))

    def _design_on(self, panel: YieldPanel) -> tuple[Design, pd.DatetimeIndex]:
        is_other = panel.frequency != self.panel.frequency
        yields = panel.select(self.maturities).every_period()
        # A date within a period knows the macro data of the period before.
        day, code = pd.Timedelta(days=1), PERIOD_CODES[self.panel.frequency]
        macro = (
            self._all_macro.reindex((yields.index + day).to_period(code).start_time - day) - self._macro_means
        )
        layout = dataclasses.replace(self._design.layout, are_dates_independent=is_other)
        return build_design(
            layout, np.column_stack([yields, macro]), self._design.mean_short_rate
        ), yields.index

    def _target(self, n_dates: int | None = None, **powers: float) -> Target:
        """Return the posterior given the first dates, with a rough estimate as the start of any search."""
        design, count = self._design, n_dates or len(self.panel)
        data = posterior.Posterior(
            design, self._prior, np.int64(count), **{name: np.float64(each) for name, each in powers.items()}
        )
        guesses = starts.Starts(design, count)
        return Target(
            posterior.density,
            data,
            self._models,
            guesses.first(),
            coordinates.N_CURVED,
            scatter=guesses.others,
        )

    @in_float64
    def _peak(self, start: np.ndarray | None = None, **powers: float) -> tuple[np.ndarray, float, Params]:
        """Return the highest point's coordinates, its height and its parameters."""
        target = self._target(None, **powers)
        target, no_indicators = target if start is None else target._replace(start=start), np.empty(0, bool)
        peak = target.peaks(no_indicators, np.random.default_rng(0), tolerance=1e-5).peaks[0]
        if not np.isfinite(peak.value):
            raise InputError("The likelihood cannot be evaluated on these data. Check their units.")
        return peak.position, peak.value, take(target.evaluate(peak.position, no_indicators)[1], 0)

    @cached_property
    def _mode(self) -> tuple[np.ndarray, float, Params]:
        return self._peak(jacobian_power=0)

    def _maximum_likelihood(self) -> MaximumLikelihood:
        position, value, params = self._peak(self._mode[0], prior_power=0, jacobian_power=0)
        return MaximumLikelihood(plain_params(params), value, len(position), len(self.panel))

    def _remarks(self, draws: Params) -> list[str]:
        means = {name: values.mean(axis=0) for name, values in draws.items()}
        names = prior.conflicts(self._prior, self._design.layout, means, self.factor_names)
        return [
            "The prior and the data conflict: the posterior mean lies in the prior's outer 0.1% for "
            f"{', '.join(names)}. The default priors suit US yields. Check them with dtsm.prior_predictive, "
            "and try wider ones."
        ] * bool(names)

    def _arguments(self) -> dict[str, Any]:
        macro = self._all_macro if self.macro.shape[1] else None
        return {
            "panel": self.full_panel,
            "macro": macro,
            "maturities": self.maturities,
            "transition": self.transition,
            **self._given_priors,
        }

    def _inputs(self) -> dict[str, Any]:
        return super()._inputs() | {"macro": self.macro}

    def _checked_params(self, params: Mapping[str, Any]) -> Params:
        return inputs.checked_params(params, self._design.layout, self._labels())

    def _log_priors(self, draws: Params) -> np.ndarray:
        return prior.log_priors(self._prior, self._design.layout, draws)

    def _labels(self) -> Labels:
        dims: dict[str, tuple[str, ...]] = {
            "transition": ("factor", "driver"),
            "kappa": (),
            "lambda0": ("risk",),
            "shock_sd": ("factor",),
            "shock_corr": ("factor", "shock"),
            "sigma_e": ("maturity",),
        }
        names = list(self.factor_names)
        labels = {
            "factor": names,
            "driver": names,
            "shock": names,
            "risk": names[:N_LATENT],
            "maturity": self.maturities,
        }
        return dims, {dim: (dim, values) for dim, values in labels.items()}
