"""The analyses that suit only some models, which bring their own code for them."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from dtsm_jax.results.record import Analyses
from dtsm_jax.support.checks import band_probability, valid_seed, whole_number
from dtsm_jax.support.errors import InputError

NEEDS = {"futures_predictability": "a model from dtsm.FuturesAFNS", "survey_errors": "a model with surveys"}
"""What each of these analyses takes."""


class Specific(Analyses):
    """The part of `Economics` that checks the arguments of such analyses, and hands them to the model."""

    def futures_predictability(
        self,
        contracts: int | Iterable[int] = (8, 12, 16),
        prob: float = 0.95,
        *,
        n_simulations: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return the R² of annual returns on three principal components, by contract and on `average`.

        The sources are the `data`, and each `small_sample` that a posterior draw simulates. Fitted rates
        stand in for missing ones, but a month with no rates in its last week is left out.
        """
        chosen = list(contracts) if isinstance(contracts, Iterable) else [contracts]
        count, rng = whole_number("n_simulations", n_simulations, 1), np.random.default_rng(valid_seed(seed))
        return self._own("futures_predictability", chosen, band_probability(prob), count, rng)

    def survey_errors(self, prob: float = 0.95) -> pd.DataFrame:
        """Return the survey rows that were used, with the `model`'s value and the `error`: `value` less it.

        `lower` and `upper` are the band of the model's value, without the survey's own `sd`.
        """
        return self._own("survey_errors", band_probability(prob))

    def _own(self, name: str, *arguments: object) -> pd.DataFrame:
        if name not in (own := self.model.spec.analyses()):
            raise InputError(f"{name} needs {NEEDS[name]}, and this is {self.model.describe()}.")
        return own[name](self.record, *arguments)
