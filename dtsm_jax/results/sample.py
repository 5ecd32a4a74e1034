"""A sampler's labelled output."""

from typing import TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.core.model import Model
from dtsm_jax.core.spec import Params
from dtsm_jax.results import diagnostics
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import cached_property


class RunSettings(TypedDict, total=False):
    """The arguments of `fit`, or of `sequential` and `backtest`."""

    sampler: str
    chains: int
    draws: int
    warmup: int | None
    seed: int
    proposals: str
    train_end: str
    particles: int
    spike: str
    prob: float
    refit_every: float


class Sample:
    """Draws by chain, the sampler's statistics, and facts about the whole run such as the log evidence."""

    def __init__(
        self, model: Model, posterior: xr.Dataset, stats: xr.Dataset, facts: dict[str, float]
    ) -> None:
        if broken := [
            str(name) for name, draws in posterior.items() if not np.isfinite(draws.to_numpy()).all()
        ]:
            raise InputError(
                f"Some draws of {', '.join(broken)} are not finite. Check the data and the priors."
            )
        self.model, self.posterior, self.stats, self.facts = model, posterior, stats, facts

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """The R-hat and the bulk effective size of each parameter."""
        return diagnostics.mixing_table(diagnostics.scalars(self.posterior))

    @property
    def included(self) -> np.ndarray:
        """Which risk prices are free, by chain, draw and element."""
        fixed = self.model.spec.models.forced_in
        if not len(fixed):
            raise InputError(
                f"{self.model.name} puts no zero restrictions on risk prices. See `parameters` for them."
            )
        if "gamma" in self.posterior:
            return self.posterior["gamma"].to_numpy().astype(bool)
        return np.broadcast_to(
            fixed, (self.posterior.sizes["chain"], self.posterior.sizes["draw"], len(fixed))
        )


def pooled(posterior: xr.Dataset) -> Params:
    """Return each variable with its chains one after another."""
    return {str(name): draws.to_numpy().reshape(-1, *draws.shape[2:]) for name, draws in posterior.items()}
