"""The posterior probabilities of models, from draws of their indicators by chain."""

import numpy as np
import pandas as pd

from dtsm_jax.core.risk_prices import model_name

_BATCHES = 40


def model_probabilities(included: np.ndarray) -> pd.DataFrame:
    """Return the share of draws in each model that was visited, most probable first.

    There can be thousands of models, so their standard errors come from the means of long batches of draws.
    """
    size = included.shape[-1]
    codes, model = np.unique(included.reshape(-1, size) @ 2 ** np.arange(size), return_inverse=True)
    batches = np.array_split(model, min(_BATCHES, len(model)))
    shares = np.stack([np.bincount(batch, minlength=len(codes)) / len(batch) for batch in batches])
    probability = np.bincount(model) / len(model)

    free = [tuple(element + 1 for element in range(size) if code >> element & 1) for code in codes.tolist()]
    table = pd.DataFrame(
        {
            "probability": probability,
            "mcse": shares.std(axis=0, ddof=1) / np.sqrt(len(batches)),
            "odds": probability.max() / probability,
            "free": free,
        },
        pd.Index([model_name(elements) for elements in free], name="model"),
    )
    return table.sort_values("probability", ascending=False, kind="stable")
