"""The numbering and meaning of the risk prices: λ₀, then λ₁ column by column, counted from 1."""

from collections.abc import Iterable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from dtsm_jax.core.priors import FACTOR_NAMES as FACTOR_NAMES
from dtsm_jax.core.priors import Bernoulli, BetaBinomial, indicator_prior
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.support.arrays import Either, Numeric
from dtsm_jax.support.checks import whole_number
from dtsm_jax.support.errors import InputError


def join(
    lambda0: Float[Numeric, " factor"], lambda1: Float[Numeric, "factor factor"]
) -> Float[Array, " element"]:
    """Return the risk prices as one vector."""
    return jnp.concatenate([lambda0, lambda1.T.ravel()])


def join_draws(lambda0: np.ndarray, lambda1: np.ndarray) -> np.ndarray:
    """Return the risk prices as vectors, in NumPy and for any number of draws."""
    return np.concatenate([lambda0, lambda1.mT.reshape(*lambda0.shape[:-1], -1)], axis=-1)


def split(prices: Float[Either, "*draw element"], n_risks: int | None = None) -> tuple[Either, Either]:
    """Return λ₀ and λ₁ from vectors of risk prices, in NumPy or JAX. By default λ₁ is square."""
    size = n_risks or int(prices.shape[-1] ** 0.5)
    shape = *prices.shape[:-1], prices.shape[-1] // size - 1, size
    return prices[..., :size], prices[..., size:].reshape(shape).swapaxes(-1, -2)


def meanings(factors: Sequence[str], n_risks: int | None = None) -> list[str]:
    """Return what each element is, in words. Only the first `n_risks` factors are priced."""
    risks = factors[:n_risks]
    constants = [f"constant in the price of {risk} risk" for risk in risks]
    return constants + [
        f"effect of {driver} on the price of {risk} risk" for driver in factors for risk in risks
    ]


def free_elements(elements: object, size: int) -> tuple[int, ...]:
    """Return a checked, sorted tuple of element numbers. "none" means no restriction, so all of them."""
    if isinstance(elements, str) and elements == "none":
        return tuple(range(1, size + 1))
    if isinstance(elements, str | Mapping | pd.DataFrame) or not isinstance(elements, Iterable):
        raise InputError(
            f"restrictions must be 'select', 'none' or a list of the free elements such as [1, 4, 7], "
            f"not {elements!r}."
        )
    free = [whole_number("Each free element in restrictions", element, 1, size) for element in elements]
    if len(set(free)) < len(free):
        raise InputError(f"restrictions lists an element twice: {free}. List each free element once.")
    return tuple(sorted(free))


def model_space(
    restrictions: object, model_prior: float | Sequence[float] | Bernoulli | BetaBinomial | None, size: int
) -> tuple[str | tuple[int, ...], Bernoulli | BetaBinomial | None, ModelPrior]:
    """Return the checked restrictions and model prior, and the arrays that they amount to."""
    if isinstance(restrictions, str) and restrictions == "select":
        if not isinstance(model_prior, Bernoulli | BetaBinomial):
            model_prior = Bernoulli(0.5 if model_prior is None else model_prior)
        return restrictions, model_prior, indicator_prior(model_prior, size)
    free = free_elements(restrictions, size)
    if model_prior is not None:
        raise InputError("model_prior applies only when restrictions='select'. Leave out one of the two.")
    fixed = indicator_prior(Bernoulli(to_mask(free, size).tolist()), size)
    return restrictions if isinstance(restrictions, str) else free, None, fixed


def to_mask(free: Iterable[int], size: int) -> np.ndarray:
    """Return the indicators of a model, given its free elements."""
    return np.isin(np.arange(1, size + 1), list(free))


def model_name(free: Iterable[int]) -> str:
    """Return '{1,4,7}'."""
    return "{" + ",".join(map(str, free)) + "}"


def describe(models: ModelPrior, is_selecting: bool) -> str:
    """Return the restrictions in a few words."""
    if is_selecting:
        return "restrictions chosen by the data"
    free = model_name(np.flatnonzero(models.forced_in) + 1)
    return "no restrictions" if models.forced_in.all() else f"free risk prices {free}"


def labels(
    factors: tuple[str, ...], size: int, is_selecting: bool, n_risks: int | None = None
) -> tuple[dict, dict]:
    """Return the dimensions and coordinates of Σ, σ_e and λ, whose last `size` elements can be restricted."""
    dims = {"sigma": ("factor", "shock"), "sigma_e": (), "lambda0": ("risk",), "lambda1": ("risk", "driver")}
    coords = {
        **{dim: (dim, list(factors[:n_risks])) for dim in ("factor", "shock", "risk")},
        "driver": ("driver", list(factors)),
        "element": ("element", np.arange(1, size + 1)),
        "meaning": ("element", meanings(factors, n_risks)[-size:]),
    }
    return dims | ({"gamma": ("element",)} if is_selecting else {}), coords
