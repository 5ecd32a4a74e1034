"""The prior and posterior probabilities of statements about which risk prices are free (Bauer 2015, 4.2)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dtsm_jax.core import risk_prices
from dtsm_jax.inference.convergence import standard_error
from dtsm_jax.inference.indicators import ModelPrior


def prior_sizes(prior: ModelPrior, without: Sequence[int] = ()) -> np.ndarray:
    """Return the prior probability that so many elements are free, none of them in `without`."""
    counts = np.ones(1)
    for element, (out, into) in enumerate(np.exp(np.column_stack([prior.log_excluded, prior.log_included]))):
        counts = np.convolve(counts, [out, 0.0 if element in without else into])
    return counts * np.exp(prior.log_by_size)


def hypotheses(
    included: np.ndarray, prior: ModelPrior, factors: Sequence[str], n_risks: int, at_most: Sequence[int]
) -> pd.DataFrame:
    """Return each hypothesis's probabilities, given indicators by chain, draw and element."""
    size, risks = n_risks * (len(factors) + 1), factors[:n_risks]
    constants, slopes = risk_prices.split(np.arange(size), n_risks)
    # A model that restricts λ₁ alone has every λ₀ free.
    every, wider = (
        np.pad(included, ((0, 0), (0, 0), (size - included.shape[-1], 0)), constant_values=True),
        prior.after_free(size - included.shape[-1]),
    )
    some_of = {
        **{f"{risk} risk is priced": [constants[row], *slopes[row]] for row, risk in enumerate(risks)},
        **{f"the price of {risk} risk varies": slopes[row] for row, risk in enumerate(risks)},
        **{f"{driver} drives some risk price": slopes[:, column] for column, driver in enumerate(factors)},
        **{
            f"{driver} drives the price of {risk} risk": [slopes[row, column]]
            for row, risk in enumerate(risks)
            for column, driver in enumerate(factors)
        },
        "some risk price varies": slopes.ravel(),
    }
    rows = {
        name: _row(1 - prior_sizes(wider, list(elements)).sum(), every[..., list(elements)].any(axis=-1))
        for name, elements in some_of.items()
    }
    for count in at_most:
        name = f"at most {count} risk price{' is' if count == 1 else 's are'} free"
        rows[name] = _row(prior_sizes(prior)[: count + 1].sum(), included.sum(axis=-1) <= count)
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("hypothesis")


def model_sizes(included: np.ndarray, prior: ModelPrior) -> pd.DataFrame:
    """Return the probabilities of each number of free elements."""
    sizes = included.sum(axis=-1)
    return pd.DataFrame(
        [_row(chance, sizes == size) for size, chance in enumerate(prior_sizes(prior))]
    ).rename_axis("n_free")


def _row(prior: float, holds: np.ndarray | np.bool_) -> dict[str, float]:
    return {
        "prior": float(np.clip(prior, 0, 1)),
        "posterior": holds.mean(),
        "mcse": standard_error(holds.astype(float)),
    }
