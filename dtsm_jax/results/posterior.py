"""What the draws say of the parameters and the restrictions, and whether they can be trusted."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import hypotheses, selection
from dtsm_jax.analysis.bands import BAND, band
from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import Model
from dtsm_jax.inference import convergence
from dtsm_jax.results import diagnostics
from dtsm_jax.results.economics import Economics, economics_of
from dtsm_jax.results.record import Record
from dtsm_jax.results.sample import RunSettings, Sample, pooled
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import whole_number
from dtsm_jax.support.errors import InputError

_FEWEST_CONDITIONAL_DRAWS = 100
_FOR_RESTRICTIONS = {
    *("given", "hypotheses", "inclusion_probabilities", "information_criteria"),
    *("model_probabilities", "model_sizes", "risk_prices"),
}


class Posterior(Economics):
    """The part of `Fit` that tells of the parameters, of which risks are priced, and of convergence."""

    def __init__(
        self,
        model: Model,
        posterior: xr.Dataset,
        stats: xr.Dataset,
        settings: RunSettings,
        facts: dict[str, float],
    ) -> None:
        self.__setstate__((Sample(model, posterior, stats, facts), settings))

    def __getstate__(self) -> tuple[Sample, RunSettings]:
        return self.sample, self.settings  # The record's draws are views, which pickling would copy.

    def __setstate__(self, state: tuple[Sample, RunSettings]) -> None:
        self.sample, self.settings = state
        self.record = Record(self.sample.model, pooled(self.sample.posterior))

    def __dir__(self) -> list[str]:
        hidden = () if len(self.model.spec.models.is_open) else _FOR_RESTRICTIONS
        return [name for name in super().__dir__() if name not in hidden]

    def parameters(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the mean, standard deviation, band, R-hat and bulk effective size of all that varies."""
        draws = diagnostics.scalars(self.sample.posterior)
        table = pd.DataFrame(
            [band(values.ravel(), prob) for values in draws.values()], self.sample.mixing.index, BAND
        )
        table.insert(1, "sd", [values.std(ddof=1) for values in draws.values()])
        return table.join(self.sample.mixing)

    def inclusion_probabilities(self) -> pd.Series:
        """Return the probability that each risk price is not zero, by element. `risk_prices` says more."""
        index = pd.RangeIndex(1, self.sample.included.shape[-1] + 1, name="element")
        return pd.Series(self.sample.included.mean(axis=(0, 1)), index, name="probability")

    def risk_prices(self, prob: float = 0.95) -> pd.DataFrame:
        """Return each element's meaning, its inclusion probability with the Monte Carlo error, and its size.

        The mean and the band are over the draws that include the element, and are zero if none does.
        """
        indicators = np.moveaxis(self.sample.included, -1, 0)
        prices = risk_prices.join_draws(self.record.params["lambda0"], self.record.params["lambda1"])[
            :, -len(indicators) :
        ]
        table = self.inclusion_probabilities().to_frame()
        table["mcse"] = [convergence.standard_error(each.astype(float)) for each in indicators]
        table[BAND] = [
            band(values[is_in.ravel()], prob) if is_in.any() else np.zeros(3)
            for values, is_in in zip(prices.T, indicators, strict=True)
        ]
        return table.assign(
            meaning=risk_prices.meanings(self.model.factor_names, self.model.spec.n_risks)[-len(table) :]
        )

    def model_probabilities(self) -> pd.DataFrame:
        """Return the models that the chains visited, most probable first, with names like '{1,4,7}'.

        The columns are the `free` elements, the `probability`, its Monte Carlo error `mcse`, and the `odds`
        of the first model against this one.
        """
        return selection.model_probabilities(self.sample.included)

    def hypotheses(self, at_most: int | Iterable[int] = 2) -> pd.DataFrame:
        """Return the `prior` and `posterior` probabilities of hypotheses, with the `mcse`.

        They say that a risk is priced, that its price varies, that a factor drives it, and that `at_most` so
        many risk prices are free. The prior is the model prior before the cut to stationary dynamics.
        """
        counts = [
            whole_number("at_most", count, 0)
            for count in (at_most if isinstance(at_most, Iterable) else [at_most])
        ]
        return hypotheses.hypotheses(
            self.sample.included,
            self.model.spec.models,
            self.model.factor_names,
            self.model.spec.n_risks,
            counts,
        )

    def model_sizes(self) -> pd.DataFrame:
        """Return the prior and posterior probabilities of each number of free risk prices."""
        return hypotheses.model_sizes(self.sample.included, self.model.spec.models)

    def information_criteria(self, n_models: int = 5) -> pd.DataFrame:
        """Return the leading models' probabilities, maximised `log_likelihood`, `aic` and `sbic`."""
        table = self.model_probabilities().head(whole_number("n_models", n_models, 1))
        models = [
            self.model.replace(restrictions=free) if self.model.is_selecting else self.model
            for free in table["free"]
        ]
        peaks = [model.spec.maximum_likelihood() for model in models]
        return table[["probability"]].assign(
            **{name: [getattr(peak, name) for peak in peaks] for name in ("log_likelihood", "aic", "sbic")}
        )

    def given(self, free: str | Iterable[int]) -> Economics:
        """Return the analyses given one model, named by its free elements: [1, 4, 7] or "{1,4,7}"."""
        if isinstance(free, str) and re.fullmatch(r"\{[\d, ]*\}", free):
            free = map(int, re.findall(r"\d+", free))
        size = self.sample.included.shape[-1]
        elements = risk_prices.free_elements(free, size)
        is_in = (self.sample.included == risk_prices.to_mask(elements, size)).all(axis=-1).ravel()
        if is_in.sum() < _FEWEST_CONDITIONAL_DRAWS:
            raise InputError(
                f"Only {is_in.sum()} draws are in the model {risk_prices.model_name(elements)}, too few to "
                f"condition on. Fit it by itself, with restrictions={list(elements)}."
            )
        return economics_of(Record(self.model, take(self.record.params, is_in)))

    def acceptance_rates(self) -> pd.Series:
        """Return the share of proposals that were accepted, for each block of parameters.

        For the default sampler, it is the share of steps that moved.
        """
        rates = {
            str(name).removeprefix("acceptance_rate").lstrip("_") or "all parameters": float(values.mean())
            for name, values in sorted(self.sample.stats.items())
            if str(name).startswith("acceptance_rate")
        }
        return pd.Series(rates, name="acceptance_rate", dtype=float).rename_axis("block")

    def inefficiency_factors(self, bandwidth: int = 200) -> pd.Series:
        """Return how many draws of each parameter are worth one independent draw.

        That is 1 + 2 Σ ρ(lag) over `bandwidth` lags under Parzen's kernel. A factor that comes near the
        bandwidth is understated, so widen it then.
        """
        bandwidth = whole_number("bandwidth", bandwidth, 1)
        factors = {
            name: convergence.inefficiency(values, bandwidth) if np.ptp(values) else np.inf
            for name, values in diagnostics.scalars(self.sample.posterior).items()
        }
        return pd.Series(factors, name="inefficiency").rename_axis("parameter")

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, or None from a sampler that does not give it."""
        return self.sample.facts.get("log_evidence")

    @property
    def log_evidence_se(self) -> float | None:
        """The Monte Carlo standard error of `log_evidence`."""
        return self.sample.facts.get("log_evidence_se")

    @property
    def pareto_k(self) -> float | None:
        """The tail shape of the default sampler's weights. Above 0.7, its proposal is too thin somewhere."""
        return self.sample.facts.get("pareto_k")

    @property
    def warnings(self) -> list[str]:
        """Why the draws may not represent the posterior, and what to do. Empty if every check passes."""
        return diagnostics.problems(
            self.sample.mixing,
            self.sample.facts,
            str(self.settings["sampler"]),
            self.sample.posterior.sizes["draw"],
        )

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample size and Pareto-k all pass."""
        return not self.warnings
