"""The result of fitting a model."""

import os
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dtsm_jax.data.maturities import Maturity
from dtsm_jax.results.document import Summary
from dtsm_jax.results.posterior import Posterior
from dtsm_jax.results.sample import pooled
from dtsm_jax.results.summary import summarise
from dtsm_jax.storage import datasets, files, models
from dtsm_jax.support.checks import band_probability, valid_seed, whole_number
from dtsm_jax.support.threads import cached_property

if TYPE_CHECKING:
    from arviz import InferenceData


class Fit(Posterior):
    """Posterior draws of a model, and what follows from them. Get one from `fit` or `load`.

    Under selection, every result is averaged over models.

    Attributes:
        model: The model that was fitted, with its data.
        settings: The arguments of `fit`: sampler, chains, draws, warmup and seed.
        sample: The draws by chain, as `sample.posterior`. Its other members are the library's, not a promise.
    """

    @cached_property
    def idata(self) -> "InferenceData":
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
    ) -> "InferenceData":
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
        posterior, observed = self.sample.posterior.isel(kept), datasets.yields_dataset(self.model.panel)
        groups = {
            "posterior": posterior,
            "sample_stats": self.sample.stats.isel(kept),
            "observed_data": observed,
        }
        column = None if maturity is None else datasets.column_of(self.model.panel, maturity)

        def by_draw(values: np.ndarray) -> xr.Dataset:
            ((name, data),) = observed.items()
            axes = [posterior["chain"], posterior["draw"], *(data[dim] for dim in data.dims)]
            axes = axes[: values.ndim + 1]
            return xr.DataArray(values.reshape([len(axis) for axis in axes]), axes).to_dataset(name=name)

        if log_likelihood:
            densities = by_draw(self.model.spec.pointwise(pooled(posterior)))
            # A date with no yields has the same density in every draw, on which ArviZ 1.x's `loo` fails.
            groups["log_likelihood"] = densities.sel(date=datasets.quoted_dates(observed))
        if posterior_predictive:
            groups["posterior_predictive"] = by_draw(
                self.model.spec.replicate(pooled(posterior), valid_seed(seed))
            )
        if column is not None:
            groups = datasets.at_column(groups, column)
        return datasets.to_arviz(groups)

    def summary(self, prob: float = 0.95) -> Summary:
        """Return the main results, as text in a terminal and as HTML in Jupyter."""
        return summarise(self, band_probability(prob))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file that `load` and ArviZ can open. If that fails, an older file stays intact."""
        groups, model = models.take_apart(self.model)
        groups |= {
            "posterior": datasets.with_meaning_apart(self.sample.posterior),
            "sample_stats": self.sample.stats,
            "observed_data": datasets.yields_dataset(self.model.panel),
        }
        metadata = {"model": model, "settings": self.settings, "facts": self.sample.facts}
        files.write(path, files.Stored("fit", groups, metadata))

    def __repr__(self) -> str:
        chains, draws = self.sample.posterior.sizes["chain"], self.sample.posterior.sizes["draw"]
        return f"<Fit of {self.model.describe()}; {chains} x {draws:,} draws>"


def restored_fit(stored: files.Stored) -> Fit:
    """Undo `Fit.save`."""
    _, groups, metadata = stored
    model = models.put_together(groups, metadata["model"])
    posterior = datasets.with_meaning_attached(groups["posterior"])
    for name, dims in model.spec.labels()[0].items():
        posterior[name] = posterior[name].transpose("chain", "draw", *dims)
    return Fit(model, posterior, groups["sample_stats"], metadata["settings"], metadata["facts"])
