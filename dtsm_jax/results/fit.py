"""The result of fitting a model."""

import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import hypotheses, selection
from dtsm_jax.analysis.bands import BAND, band
from dtsm_jax.core import risk_prices
from dtsm_jax.core.model import Model
from dtsm_jax.data.maturities import Maturity
from dtsm_jax.inference import convergence
from dtsm_jax.results import diagnostics
from dtsm_jax.results.document import Summary
from dtsm_jax.results.economics import Economics
from dtsm_jax.results.summary import summarise
from dtsm_jax.storage import datasets, files, models
from dtsm_jax.support.batching import take
from dtsm_jax.support.checks import band_probability, valid_seed, whole_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import cached_property

_FEWEST_CONDITIONAL_DRAWS = 100


class Fit(Economics):
    """Posterior draws of a model, and what follows from them. Get one from `fit` or `load`.

    Under selection, every result is averaged over models.

    Attributes:
        model: The model that was fitted, with its data.
        settings: The arguments of `fit`: sampler, chains, draws, warmup and seed.
    """

    def __init__(
        self,
        model: Model,
        posterior: xr.Dataset,
        sample_stats: xr.Dataset,
        settings: dict[str, Any],
        facts: dict[str, float],
    ) -> None:
        if broken := [
            str(name) for name, draws in posterior.items() if not np.isfinite(draws.to_numpy()).all()
        ]:
            raise InputError(
                f"Some draws of {', '.join(broken)} are not finite. Check the data and the priors."
            )
        self.model, self.settings = model, settings
        self._posterior, self._sample_stats, self._facts = posterior, sample_stats, facts
        self._params, self._other_panel = _pooled(posterior), None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_params": None}  # They are views, which pickling would copy.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _params=_pooled(state["_posterior"]))

    @cached_property
    def idata(self) -> Any:
        """The posterior, sample statistics and observed data, for ArviZ.

        This is an `InferenceData` with ArviZ 0.x, and a `DataTree` with later versions.
        """
        return self.to_idata()

    def to_idata(
        self,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
        thin: int = 1,
        seed: int = 0,
        maturity: Maturity | None = None,
    ) -> Any:
        """Return ArviZ data with more groups than `idata` has.

        Args:
            log_likelihood: Add the log density of each date's yields, given the date before. Dates with
                no yields are left out.
            posterior_predictive: Add yields for each date that are drawn from that density.
            thin: Keep one draw in this many. The predictive group holds a whole panel for each draw.
            seed: Seeds the predictive draws.
            maturity: Keep only this maturity's yields, or this contract's rates, and the dates that quote it.
                ArviZ's `loo_pit` and its interval plots need that: one observation for each log density.
        """
        kept = {"draw": slice(None, None, whole_number("thin", thin, 1))}
        posterior, observed = self._posterior.isel(kept), datasets.yields_dataset(self.model.panel)
        groups = {
            "posterior": posterior,
            "sample_stats": self._sample_stats.isel(kept),
            "observed_data": observed,
        }
        column = None if maturity is None else datasets.column_of(self.model.panel, maturity)

        def by_draw(values: np.ndarray) -> xr.Dataset:
            ((name, data),) = observed.items()
            axes = [posterior["chain"], posterior["draw"], *(data[dim] for dim in data.dims)]
            axes = axes[: values.ndim + 1]
            return xr.DataArray(values.reshape([len(axis) for axis in axes]), axes).to_dataset(name=name)

        if log_likelihood:
            densities = by_draw(self.model._pointwise(_pooled(posterior)))
            # A date with no yields has the same density in every draw, on which ArviZ 1.x's `loo` fails.
            groups["log_likelihood"] = densities.sel(date=datasets.quoted_dates(observed))
        if posterior_predictive:
            groups["posterior_predictive"] = by_draw(
                self.model._replicate(_pooled(posterior), valid_seed(seed))
            )
        if column is not None:
            groups = datasets.at_column(groups, column)
        return datasets.to_arviz(groups)

    def summary(self, prob: float = 0.95) -> Summary:
        """Return the main results, as text in a terminal and as HTML in Jupyter."""
        return summarise(self, band_probability(prob))

    def parameters(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the mean, standard deviation, band, R-hat and bulk effective size of all that varies."""
        draws = diagnostics.scalars(self._posterior)
        table = pd.DataFrame(
            [band(values.ravel(), prob) for values in draws.values()], self._mixing.index, BAND
        )
        table.insert(1, "sd", [values.std(ddof=1) for values in draws.values()])
        return table.join(self._mixing)

    def inclusion_probabilities(self) -> pd.Series:
        """Return the probability that each risk price is not zero, by element. `risk_prices` says more."""
        index = pd.RangeIndex(1, self._included.shape[-1] + 1, name="element")
        return pd.Series(self._included.mean(axis=(0, 1)), index, name="probability")

    def risk_prices(self, prob: float = 0.95) -> pd.DataFrame:
        """Return each element's meaning, its inclusion probability with the Monte Carlo error, and its size.

        The mean and the band are over the draws that include the element, and are zero if none does.
        """
        indicators = np.moveaxis(self._included, -1, 0)
        prices = risk_prices.join_draws(self._params["lambda0"], self._params["lambda1"])[
            :, -len(indicators) :
        ]
        table = self.inclusion_probabilities().to_frame()
        table["mcse"] = [convergence.standard_error(each.astype(float)) for each in indicators]
        table[BAND] = [
            band(values[is_in.ravel()], prob) if is_in.any() else np.zeros(3)
            for values, is_in in zip(prices.T, indicators, strict=True)
        ]
        return table.assign(meaning=risk_prices.meanings(self.model.factor_names)[-len(table) :])

    def model_probabilities(self) -> pd.DataFrame:
        """Return the models that the chains visited, most probable first, with names like '{1,4,7}'.

        The columns are the `free` elements, the `probability`, its Monte Carlo error `mcse`, and the `odds`
        of the first model against this one.
        """
        return selection.model_probabilities(self._included)

    def hypotheses(self, at_most: int | Iterable[int] = 2) -> pd.DataFrame:
        """Return the `prior` and `posterior` probabilities of hypotheses, with the `mcse`.

        They say that a risk is priced, that its price varies, that a factor drives it, and that `at_most` so
        many risk prices are free. The prior is the model prior before the cut to stationary dynamics.
        """
        counts = [
            whole_number("at_most", count, 0)
            for count in (at_most if isinstance(at_most, Iterable) else [at_most])
        ]
        return hypotheses.hypotheses(self._included, self.model._models, self.model.factor_names, counts)

    def model_sizes(self) -> pd.DataFrame:
        """Return the prior and posterior probabilities of each number of free risk prices."""
        return hypotheses.model_sizes(self._included, self.model._models)

    def information_criteria(self, n_models: int = 5) -> pd.DataFrame:
        """Return the leading models' probabilities, maximised `log_likelihood`, `aic` and `sbic`."""
        table = self.model_probabilities().head(whole_number("n_models", n_models, 1))
        models = [
            self.model.replace(restrictions=free) if self.model.is_selecting else self.model
            for free in table["free"]
        ]
        peaks = [model._maximum_likelihood() for model in models]
        return table[["probability"]].assign(
            **{name: [getattr(peak, name) for peak in peaks] for name in ("log_likelihood", "aic", "sbic")}
        )

    def given(self, free: str | Iterable[int]) -> Economics:
        """Return the analyses given one model, named by its free elements: [1, 4, 7] or "{1,4,7}"."""
        if isinstance(free, str) and re.fullmatch(r"\{[\d, ]*\}", free):
            free = map(int, re.findall(r"\d+", free))
        size = self._included.shape[-1]
        elements = risk_prices.free_elements(free, size)
        is_in = (self._included == risk_prices.to_mask(elements, size)).all(axis=-1).ravel()
        if is_in.sum() < _FEWEST_CONDITIONAL_DRAWS:
            raise InputError(
                f"Only {is_in.sum()} draws are in the model {risk_prices.model_name(elements)}, too few to "
                f"condition on. Fit it by itself, with restrictions={list(elements)}."
            )
        return self._with(take(self._params, is_in), None)

    def acceptance_rates(self) -> pd.Series:
        """Return the share of proposals that were accepted, for each block of parameters."""
        rates = {
            str(name).removeprefix("acceptance_rate").lstrip("_") or "all parameters": float(values.mean())
            for name, values in sorted(self._sample_stats.items())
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
            for name, values in diagnostics.scalars(self._posterior).items()
        }
        return pd.Series(factors, name="inefficiency").rename_axis("parameter")

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, or None from a sampler that does not give it."""
        return self._facts.get("log_evidence")

    @property
    def log_evidence_se(self) -> float | None:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._facts.get("log_evidence_se")

    @property
    def pareto_k(self) -> float | None:
        """The tail shape of the default sampler's weights. Above 0.7, its proposal is too thin somewhere."""
        return self._facts.get("pareto_k")

    @property
    def warnings(self) -> list[str]:
        """Why the draws may not represent the posterior, and what to do. Empty if every check passes."""
        return diagnostics.problems(
            self._mixing, self._facts, self.settings["sampler"], self.settings["draws"]
        )

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample size and Pareto-k all pass."""
        return not self.warnings

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file that `load` and ArviZ can open. If that fails, an older file stays intact."""
        groups, model = models.take_apart(self.model)
        groups |= {
            "posterior": datasets.with_meaning_apart(self._posterior),
            "sample_stats": self._sample_stats,
            "observed_data": datasets.yields_dataset(self.model.panel),
        }
        metadata = {"model": model, "settings": self.settings, "facts": self._facts}
        files.write(path, files.Stored("fit", groups, metadata))

    def __repr__(self) -> str:
        chains, draws = self._posterior.sizes["chain"], self._posterior.sizes["draw"]
        return f"<Fit of {self.model.describe()}; {chains} x {draws:,} draws>"

    @classmethod
    def _restore(cls, stored: files.Stored) -> "Fit":
        _, groups, metadata = stored
        model = models.put_together(groups, metadata["model"])
        posterior = datasets.with_meaning_attached(groups["posterior"])
        for name, dims in model._labels()[0].items():
            posterior[name] = posterior[name].transpose("chain", "draw", *dims)
        return cls(model, posterior, groups["sample_stats"], metadata["settings"], metadata["facts"])

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return diagnostics.mixing_table(diagnostics.scalars(self._posterior))

    @property
    def _included(self) -> np.ndarray:
        if "lambda1" not in self._posterior:
            raise InputError(
                f"{self.model._name} puts no zero restrictions on risk prices. See `parameters` for them."
            )
        if "gamma" in self._posterior:
            return self._posterior["gamma"].to_numpy().astype(bool)
        fixed = self.model._models.forced_in
        return np.broadcast_to(
            fixed, (self._posterior.sizes["chain"], self._posterior.sizes["draw"], len(fixed))
        )


def _pooled(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each variable with its chains one after another."""
    return {str(name): draws.to_numpy().reshape(-1, *draws.shape[2:]) for name, draws in posterior.items()}
