"""Checks of users' arguments that several layers share."""

import math
from collections.abc import Collection, Hashable, Mapping
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from dtsm_jax.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

Axes = Mapping[str, Collection[Hashable]]
"""The name and the labels of each of an array's axes, in order."""

Labels = tuple[Mapping[str, tuple[str, ...]], Mapping[str, tuple[str, Collection[Hashable]]]]
"""A model's labels: the axes of each parameter, and the coordinates along them."""


def whole_number(name: str, value: object, lowest: int, highest: int | None = None) -> int:
    """Return `value` as an int, provided it is a whole number within the bounds."""
    top = math.inf if highest is None else highest
    if not isinstance(value, Integral) or isinstance(value, bool) or not lowest <= int(value) <= top:
        bounds = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """Return `value` as a float, provided it is finite and above zero."""
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def band_probability(prob: object) -> float:
    """Return the probability of a credible band, provided it is strictly between 0 and 1."""
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise InputError(f"prob must be between 0 and 1, such as 0.95, not {prob!r}.")
    return float(prob)


def valid_seed(seed: object) -> int:
    """Return a seed that both JAX and NumPy accept."""
    return whole_number("seed", seed, 0, 2**63 - 1)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, provided it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def finite_array(
    name: str, value: object, shape: tuple[int, ...] | None = None, axes: Axes | None = None
) -> np.ndarray:
    """Return `value` as a new float array, provided it is finite and has the shape.

    A Series, DataFrame or DataArray is put in the order of `axes`. Any other labels are refused.
    """
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must hold numbers, not {value!r}.") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but it has a missing or infinite value.")
    return _aligned(name, value, array, axes or {})


def _aligned(name: str, value: object, array: np.ndarray, axes: Axes) -> np.ndarray:
    """Return the numbers of `value` in the order of `axes`."""
    if isinstance(value, list | tuple) and array.ndim > 1 and array.size:
        inner = dict(list(axes.items())[1:])
        return np.array([_aligned(name, *row, inner) for row in zip(value, array, strict=True)])
    given = axes_of(value)
    is_square = len(given) == 2 and len(given[0]) == len(given[1])
    if is_square and [axis.name for axis in given] == list(axes)[::-1]:
        given, array = given[::-1], array.T
    wanted = list(axes.values()) if len(axes) == len(given) else [()] * len(given)
    for number, (labels, own) in enumerate(zip(given, wanted, strict=True)):
        array = array.take(_places(name, labels, list(own)), axis=number)
    return array


def axes_of(value: object) -> "list[pd.Index]":
    """Return the labels along each axis of a Series, DataFrame or DataArray. Anything else has none."""
    # Importing pandas and xarray for their types would slow every command.
    if hasattr(value, "iloc") and hasattr(value, "axes"):
        return value.axes
    if hasattr(value, "get_index") and hasattr(value, "dims"):
        return [value.get_index(dim).rename(dim) for dim in value.dims]
    return []


def require_unlabelled(value: object) -> None:
    """Refuse labels where there are none to match them to."""
    if any(axis.tolist() != list(range(len(axis))) for axis in axes_of(value)):
        raise InputError(
            f"This function goes by position, and would ignore the labels of a {type(value).__name__}. "
            "Put it in order, and pass its .to_numpy()."
        )


def _places(name: str, labels: "pd.Index", wanted: list[Hashable]) -> list[int]:
    """Return where each wanted label stands. Labels that only count from zero say nothing, and stay put."""
    given, counting = labels.tolist(), list(range(len(labels)))
    if len(given) == len(wanted) and set(given) == set(wanted):
        return [given.index(label) for label in wanted]
    if given == counting:
        return counting
    remedy = f"Label it with {wanted}, in any order, or pass" if wanted else "Pass"
    raise InputError(
        f"{name} has the labels {given}, which cannot be matched to the model's. {remedy} its .to_numpy() "
        "to go by position."
    )


def named_arrays(
    params: object,
    shapes: Mapping[str, tuple[int, ...]],
    positive: Collection[str] = (),
    labels: Labels | None = None,
) -> dict[str, np.ndarray]:
    """Return the named entries of a mapping as arrays, aligned by `labels`. Other entries are ignored."""
    given = params if isinstance(params, Mapping) else {}
    if absent := [name for name in shapes if name not in given]:
        raise InputError(f"params lacks {', '.join(absent)}. Pass a mapping with {', '.join(shapes)}.")
    dims, coords = labels or ({}, {})
    arrays = {
        name: finite_array(name, given[name], shape, {dim: coords[dim][1] for dim in dims.get(name, ())})
        for name, shape in shapes.items()
    }
    for name in positive:
        if (arrays[name] <= 0).any():
            raise InputError(f"{name} must be positive, not {arrays[name].tolist()}.")
    return arrays


def require_cholesky(name: str, matrix: np.ndarray) -> None:
    """Refuse a matrix that is not a Cholesky factor."""
    if np.triu(matrix, 1).any() or (np.diag(matrix) <= 0).any():
        raise InputError(f"{name} must be a Cholesky factor: lower triangular, with a positive diagonal.")
