"""The prior over indicators, each of which says whether a coefficient is free."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from dtsm_jax.support.arrays import Numeric


class ModelPrior(NamedTuple):
    """A prior over indicators: a term for each element, plus a term for the number included."""

    log_included: Float[Numeric, " element"]
    log_excluded: Float[Numeric, " element"]
    log_by_size: Float[Numeric, " size"]

    def log_prob(self, included: Bool[Array, " element"]) -> Float[Array, ""]:
        """Return the log prior probability of one model."""
        by_element = jnp.where(included, self.log_included, self.log_excluded)
        return by_element.sum() + jnp.asarray(self.log_by_size)[included.sum()]

    def after_free(self, count: int) -> "ModelPrior":
        """Return the prior with some elements in front that are always free."""
        always, never = np.zeros(count), np.full(count, -np.inf)
        return ModelPrior(
            np.r_[always, self.log_included], np.r_[never, self.log_excluded], np.r_[always, self.log_by_size]
        )

    @property
    def forced_in(self) -> np.ndarray:
        """Which elements are in every model."""
        return np.isneginf(self.log_excluded)

    @property
    def is_open(self) -> np.ndarray:
        """Which elements the data decide on."""
        return np.isfinite(self.log_included) & np.isfinite(self.log_excluded)


def fixed_at(included: np.ndarray) -> ModelPrior:
    """Return the prior that allows one model."""
    return ModelPrior(
        np.where(included, 0, -np.inf), np.where(included, -np.inf, 0), np.zeros(len(included) + 1)
    )


NO_INDICATORS = ModelPrior(np.empty(0), np.empty(0), np.zeros(1))
