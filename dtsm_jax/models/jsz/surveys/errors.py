"""How far the surveys are from the model's expectations."""

import numpy as np
import pandas as pd

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.analysis.bands import band
from dtsm_jax.data.maturities import label
from dtsm_jax.models.jsz.surveys.rows import Rows

_VALUES_AT_ONCE = 2**21
_MOST_MISFIT = 1.75
"""A group's root mean square error may be this many times its stated one, beyond what chance explains."""


def table(rows: Rows, models: AffineModel, states: np.ndarray, prob: float) -> pd.DataFrame:
    """Return the rows with the posterior mean and band of the model's value, and the error."""
    pieces = np.array_split(
        np.arange(len(rows.frame)), 1 + len(rows.frame) * len(models.sigma) // _VALUES_AT_ONCE
    )
    bands = [band(rows.values(models, states[:, rows.origins[some]], some), prob) for some in pieces]
    mean, lower, upper = np.concatenate(bands).T
    return rows.frame.assign(model=mean, lower=lower, upper=upper, error=rows.frame["value"] - mean)


def misfits(errors: pd.DataFrame) -> list[str]:
    """Return a warning about the group of rows that the model misses by most, if that is far."""
    squares = errors[["error", "sd"]].assign(score=errors["error"] / errors["sd"]) ** 2
    groups = squares.groupby([errors[name] for name in ("maturity", "first", "last")])
    sizes = np.sqrt(groups.mean())
    excess = sizes["score"] - _MOST_MISFIT - groups.size() ** -0.5
    if errors.empty or excess.max() <= 0:
        return []
    (maturity, first, last), worst = excess.idxmax(), sizes.loc[excess.idxmax()]
    return [
        f"The surveys and the model disagree. For the {label(maturity)} yield {first:g} to {last:g} months "
        f"ahead the typical error is {worst['error']:.2f}, where the surveys' sd is {worst['sd']:.2f}, so "
        "the bands are too narrow. See survey_errors(), check the rows' units and horizons, and raise the sd."
    ]
