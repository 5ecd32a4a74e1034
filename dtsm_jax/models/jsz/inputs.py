"""Check what users give the JSZ model, before any estimation."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from dtsm_jax.core import samples
from dtsm_jax.data.maturities import Maturity, describe, label, to_months
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.support.checks import Labels, axes_of, finite_array, named_arrays, require_cholesky
from dtsm_jax.support.errors import InputError

_COLLINEAR = 1e-9


def choose_sample(
    panel: YieldPanel, maturities: Maturity | Iterable[Maturity] | None, n_factors: int
) -> YieldPanel:
    """Return the complete rows of the maturities that the model will use, with no other model's notes."""
    sample = samples.with_maturities(panel, maturities, n_factors, "JSZ").complete()
    sample.notes = tuple(note for note in sample.notes if not note.startswith(("Surveys: ", "Macro: ")))
    if len(sample) < (fewest := 4 * n_factors + 8):
        raise InputError(
            f"A model with {n_factors} factors needs at least {fewest} complete dates, but has "
            f"{sample.describe()}. Use a longer sample, leave out maturities that start late, or lower "
            "n_factors."
        )
    _require_variation(sample, n_factors)
    return sample


def _require_variation(sample: YieldPanel, n_factors: int) -> None:
    yields = sample.to_frame().to_numpy()
    for months, column in zip(sample.maturities, yields.T, strict=True):
        if np.ptp(column) < _COLLINEAR:
            raise InputError(
                f"The {label(months)} yield is constant at {column[0]:g}. Leave that maturity out."
            )

    centred = yields - yields.mean(axis=0)
    # Dozens of maturities from one smooth curve are collinear to rounding error, and do no harm.
    if len(sample.maturities) <= min(samples.MOST_BY_DEFAULT, len(sample) - 2):
        unexplained = np.abs(np.diag(np.linalg.qr(centred, mode="r"))) / np.linalg.norm(centred, axis=0)
        for index in np.flatnonzero(unexplained < _COLLINEAR):
            slopes = np.linalg.lstsq(centred[:, :index], centred[:, index])[0]
            others = [sample.maturities[i] for i in np.flatnonzero(np.abs(slopes) > 1e-6)]
            raise InputError(
                f"The {label(sample.maturities[index])} yield is collinear with {describe(others)}: it is a "
                "copy or an exact interpolation. Leave one of these maturities out."
            )
    if (rank := np.linalg.matrix_rank(centred, rtol=_COLLINEAR)) <= n_factors:
        raise InputError(f"The yields are collinear: {rank} factors explain them exactly. Lower n_factors.")


def principal_weights(yields: np.ndarray, n_factors: int) -> np.ndarray:
    """Return the leading eigenvectors of the yields' covariance, each positive on the longest maturity."""
    weights = np.linalg.svd(yields - yields.mean(axis=0), full_matrices=False)[2][:n_factors]
    return weights * np.where(weights[:, -1:] < 0, -1, 1)


def checked_weights(weights: object, factors: Sequence[str], maturities: Sequence[float]) -> np.ndarray:
    """Return users' weights, provided they give distinct factors.

    The rows define the factors, so rows with none of the model's names stay in their order.
    """
    if isinstance(weights, pd.DataFrame):
        weights = weights.rename(columns=_in_months)
    rows = axes_of(weights)[0] if axes_of(weights) else pd.Index(factors)
    has_own_names = rows.is_unique and not rows.isin(factors).any()
    axes = {"factor": rows if has_own_names else factors, "maturity": maturities}
    array = finite_array("weights (factors by maturities)", weights, (len(factors), len(maturities)), axes)
    if np.linalg.matrix_rank(array, rtol=_COLLINEAR) < len(factors):
        raise InputError("The rows of weights are collinear. Give one independent portfolio for each factor.")
    return array


def checked_variances(variances: object, size: int) -> np.ndarray:
    """Return users' prior variances of the risk prices."""
    array = finite_array("prior_variances", variances, (size,), {"element": range(1, size + 1)})
    if (array <= 0).any():
        raise InputError("prior_variances must be positive. To set a risk price to zero, use restrictions.")
    return array


def _in_months(column: Hashable) -> Hashable:
    """Return a label such as "10y" as 120, and one that is no maturity as it is."""
    try:
        return to_months(column)
    except InputError:
        return column


def require_shocks(factors: np.ndarray) -> None:
    """Refuse factors of which some combination follows from their last values exactly."""
    both = np.column_stack([factors[:-1], factors[1:]])
    both = both - both.mean(axis=0)
    if np.linalg.matrix_rank(both / np.maximum(both.std(axis=0), 1e-300), rtol=_COLLINEAR) < both.shape[1]:
        raise InputError(
            "The factors are collinear with their own lags, as happens when dates are interpolated or a "
            "trend is typed in. Use observed yields, or lower n_factors."
        )


def checked_params(params: Mapping[str, object], labels: Labels) -> dict[str, np.ndarray]:
    """Return one draw's parameters as arrays. Other entries, such as `gamma`, are ignored."""
    dims, coords = labels
    shapes = {
        name: tuple(len(coords[dim][1]) for dim in axes) for name, axes in dims.items() if name != "gamma"
    }
    arrays = named_arrays(params, shapes, positive=["sigma_e"], labels=labels)
    for name in {"sigma", "macro_sigma"} & set(arrays):
        require_cholesky(name, arrays[name])
    if ((arrays["phi_q"] < 0) | (arrays["phi_q"] > 1)).any():
        raise InputError(f"phi_q must hold roots from 0 to 1, not {arrays['phi_q'].tolist()}.")
    if (np.diff(arrays["phi_q"]) > 0).any():
        raise InputError(f"phi_q must list the largest root first, not {arrays['phi_q'].tolist()}.")
    return arrays
