"""Priors that users choose, and the arrays that samplers see them as."""

import dataclasses
from collections.abc import Sequence, Sized
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betaln, gammaln, multigammaln

from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.support.arrays import Numeric, Scalar
from dtsm_jax.support.checks import finite_array, positive_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.small import lower_inverse, matmul

FACTOR_NAMES = ("level", "slope", "curvature", "fourth", "fifth")


@dataclasses.dataclass(frozen=True)
class Bernoulli:
    """Each risk price is free with this probability, independently of the others.

    Give one probability, or one for each element. A 1 forces an element in and a 0 forces it out.
    A Series is matched by its index, which holds the elements' numbers.
    """

    probability: float | Sequence[float] = 0.5

    def __post_init__(self) -> None:
        elements = range(1, _length(self.probability) + 1)
        values = finite_array("The prior inclusion probability", self.probability, axes={"element": elements})
        if values.ndim > 1 or not ((values >= 0) & (values <= 1)).all():
            raise InputError(
                "A prior inclusion probability is a number from 0 to 1, or a list of them: "
                f"{self.probability!r}."
            )
        object.__setattr__(self, "probability", tuple(values.tolist()) if values.ndim else float(values))


@dataclasses.dataclass(frozen=True)
class BetaBinomial:
    """The risk prices share an unknown probability of being free, which is Beta(a, b).

    With the defaults, every number of free prices is equally likely.
    """

    a: float = 1.0
    b: float = 1.0

    def __post_init__(self) -> None:
        _store_positive(self, "a", "b")


@dataclasses.dataclass(frozen=True)
class InverseGamma:
    """A prior with density ∝ v^(−shape−1) exp(−scale / v), such as for a variance in squared percent."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        _store_positive(self, "shape", "scale")


@dataclasses.dataclass(frozen=True)
class StudentT:
    """A Student-t prior. With many degrees of freedom, `scale` is its standard deviation."""

    location: float
    scale: float
    df: float = 15.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "location", float(finite_array("StudentT's location", self.location, ())))
        _store_positive(self, "scale", "df")


@dataclasses.dataclass(frozen=True)
class InverseWishart:
    """A prior on the shocks' covariance ΣΣ', with mean scale / (df − N − 1).

    `scale` is an N by N matrix, or a number that multiplies the identity. A DataFrame is matched by the
    factors' names.
    """

    df: float
    scale: float | Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        _store_positive(self, "df")
        factors = FACTOR_NAMES[: _length(self.scale)]
        scale = finite_array(
            "The inverse-Wishart scale", self.scale, axes={"row": factors, "column": factors}
        )
        matrix = scale if scale.ndim else scale[None, None]
        is_symmetric = matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)
        if not is_symmetric or not matrix.size or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError(
                "The inverse-Wishart scale must be a positive number or a positive definite matrix."
            )
        object.__setattr__(self, "scale", tuple(map(tuple, scale.tolist())) if scale.ndim else float(scale))


def indicator_prior(prior: Bernoulli | BetaBinomial, size: int) -> ModelPrior:
    """Return the numbers of a prior over which of so many risk prices are free."""
    if isinstance(prior, BetaBinomial):
        free = np.arange(size + 1)
        by_size = betaln(prior.a + free, prior.b + size - free) - betaln(prior.a, prior.b)
        return ModelPrior(np.zeros(size), np.zeros(size), by_size)
    if np.shape(prior.probability) not in ((), (size,)):
        raise InputError(
            f"The model has {size} risk prices, but the prior has {np.size(prior.probability)} inclusion "
            "probabilities. Give one in all, or one for each."
        )
    probability = np.broadcast_to(prior.probability, size)
    with np.errstate(divide="ignore"):
        return ModelPrior(np.log(probability), np.log1p(-probability), np.zeros(size + 1))


def scale_root(prior: InverseWishart, size: int) -> np.ndarray:
    """Return the Cholesky factor of the prior's scale, provided that it suits so many factors."""
    scale = np.asarray(prior.scale)
    if scale.shape not in ((), (size, size)):
        raise InputError(f"The inverse-Wishart scale must be {size} by {size}, not {scale.shape}.")
    if prior.df <= size - 1:
        raise InputError(
            f"With {size} factors the inverse-Wishart df must exceed {size - 1}, not {prior.df:g}."
        )
    return np.linalg.cholesky(scale if scale.ndim else scale * np.eye(size))


class ShockPrior(NamedTuple):
    """The priors on Σ and σ_e². Diffuse and proper ones have the same shapes, so they share compiled code."""

    error_shape: Scalar
    error_scale: Scalar
    sigma_powers: Float[Numeric, " factor"]
    sigma_scale_root: Float[Numeric, "factor factor"]
    log_constant: Scalar
    """The normalising constants of both, where they are proper."""

    def log_prob(self, sigma: Array) -> Float[Array, ""]:
        """Return the log density of the entries of Σ, with both constants."""
        spread = jnp.sum(matmul(lower_inverse(sigma), self.sigma_scale_root) ** 2)
        return self.log_constant + jnp.sum(self.sigma_powers * jnp.log(jnp.diag(sigma))) - spread / 2

    def log_prob_of_error(self, sigma_e: Array) -> Float[Array, ""]:
        """Return the log density of σ_e itself, not of its square. Its constant is in `log_prob`."""
        return np.log(2) - (2 * self.error_shape + 1) * jnp.log(sigma_e) - self.error_scale / sigma_e**2


def shock_prior(
    size: int, sigma_prior: InverseWishart | None, error_prior: InverseGamma | None
) -> ShockPrior:
    """Return the numbers of the two priors, for `size` factors."""
    shape, scale, log_constant, powers, root = 0.0, 0.0, 0.0, np.zeros(size), np.zeros((size, size))
    if error_prior:
        shape, scale = error_prior.shape, error_prior.scale
        log_constant += shape * np.log(scale) - gammaln(shape)
    if sigma_prior:
        # The inverse-Wishart density of ΣΣ', times the Jacobian 2^N ∏ Σ_ii^(N+1−i).
        df, root = sigma_prior.df, scale_root(sigma_prior, size)
        powers = -df - np.arange(1.0, size + 1)
        log_constant += (
            df * np.log(np.diag(root)).sum() + size * (1 - df / 2) * np.log(2) - multigammaln(df / 2, size)
        )
    return ShockPrior(np.float64(shape), np.float64(scale), powers, root, np.float64(log_constant))


def log_cholesky_jacobian(sigma: Array) -> Float[Array, ""]:
    """Return what a log density of the entries of Σ has over that of ΣΣ', less a constant."""
    return jnp.sum(np.arange(len(sigma), 0, -1) * jnp.log(jnp.diag(sigma)))


Prior = Bernoulli | BetaBinomial | InverseGamma | InverseWishart | StudentT
Family = TypeVar("Family")


def checked_prior(name: str, prior: object, family: type[Family]) -> Family | None:
    """Return an optional prior, provided it is of the right family."""
    if prior is not None and not isinstance(prior, family):
        raise InputError(f"{name} must be a dtsm.{family.__name__} or None, not {prior!r}.")
    return prior


def prior_to_plain(prior: Prior | list | tuple | None) -> object:
    """Return a prior, or a list of them, in a form that JSON can hold."""
    if isinstance(prior, list | tuple):
        return [prior_to_plain(each) for each in prior]
    return None if prior is None else {"family": type(prior).__name__, **dataclasses.asdict(prior)}


def prior_from_plain(plain: dict | list | None) -> Prior | list | None:
    """Undo `prior_to_plain`."""
    if plain is None or isinstance(plain, list):
        return plain and [prior_from_plain(each) for each in plain]
    family = {family.__name__: family for family in Prior.__args__}[plain["family"]]
    return family(**{name: value for name, value in plain.items() if name != "family"})


def _length(value: object) -> int:
    """Return how many rows a user's value has. A number has none."""
    return len(value) if np.iterable(value) and isinstance(value, Sized) else 0


def _store_positive(prior: Prior, *names: str) -> None:
    for name in names:
        object.__setattr__(
            prior, name, positive_number(f"{type(prior).__name__}'s {name}", getattr(prior, name))
        )
