"""The AFNS prior (Chib and Kang 2016, Tables 1 and 2)."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special as jax_special
from jax.scipy import stats as jax_stats
from jaxtyping import Array, Float
from scipy import special

from dtsm_jax.core.priors import InverseGamma, StudentT
from dtsm_jax.core.spec import Params
from dtsm_jax.models.afns import coordinates
from dtsm_jax.models.afns.design import N_LATENT, Layout
from dtsm_jax.support.batching import in_batches
from dtsm_jax.support.compiled import compiled
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64

FAMILIES = {
    "kappa_prior": StudentT,
    "lambda0_prior": StudentT,
    "diagonal_prior": StudentT,
    "off_diagonal_prior": StudentT,
    "shock_sd_prior": InverseGamma,
    "sigma_e_prior": InverseGamma,
}

_BATCH = 1024
_PAPER_UNIT = 0.12
"""The paper's volatilities are 10⁴ times a monthly decimal rate. This turns them into percent per year."""


def default_priors(months_per_period: int, macro: np.ndarray) -> dict[str, list]:
    """Return the paper's priors for a step of so many months, and weak ones for macro volatilities."""
    step, root = months_per_period, months_per_period**0.5

    def persistence(location: float, variance: float) -> StudentT:
        return StudentT(location**step, step * location ** (step - 1) * variance**0.5)

    moves = np.nanstd(np.diff(macro, axis=0), axis=0)
    return {
        "kappa_prior": [persistence(0.935, 6e-4)],
        "lambda0_prior": [StudentT(root * location, root * 0.01) for location in (-0.17, -0.07, -0.024)],
        "diagonal_prior": [persistence(0.9, 1e-3)],
        "off_diagonal_prior": [StudentT(0.0, persistence(0.9, 1e-3).scale)],
        "shock_sd_prior": [
            InverseGamma(shape, root * _PAPER_UNIT * scale)
            for shape, scale in ((66, 130), (102, 252), (4, 1))
        ]
        + [InverseGamma(3, 2 * float(move)) for move in moves],
        "sigma_e_prior": [InverseGamma(2, 0.0025)],
    }


def checked_priors(
    given: Mapping[str, object], defaults: Mapping[str, list], layout: Layout
) -> dict[str, tuple]:
    """Return one prior for each element. Users give one for all, or a list in which None keeps a default."""
    counts = {
        "lambda0_prior": N_LATENT,
        "diagonal_prior": layout.size,
        "shock_sd_prior": layout.size,
        "sigma_e_prior": len(layout.periods),
    }
    priors = {}
    for name, family in FAMILIES.items():
        count, own = counts.get(name, 1), given[name]
        listed = list(own) if isinstance(own, list | tuple) else [own] * count
        if len(listed) != count or not all(each is None or isinstance(each, family) for each in listed):
            raise InputError(f"{name} must be a dtsm.{family.__name__}, or a list of {count}, not {own!r}.")
        priors[name] = tuple(
            each or defaults[name][index % len(defaults[name])] for index, each in enumerate(listed)
        )
    return priors


class Prior(NamedTuple):
    """The priors' numbers.

    A Student-t's are df, location and scale, and an inverse gamma's shape and scale.
    """

    transition: Float[np.ndarray, "3 factor factor"]
    decay: Float[np.ndarray, " 3"]
    lambda0: Float[np.ndarray, "3 latent"]
    shock_sd: Float[np.ndarray, "2 factor"]
    error_variance: Float[np.ndarray, "2 maturity"]

    def log_prob(self, params: Mapping[str, Array], layout: Layout) -> Float[Array, ""]:
        """Return the log density of the named parameters, before the cuts to stationarity and to κ > 0."""
        kappa, sigma_e = params["kappa"], params["sigma_e"]
        return (
            jnp.sum(layout.is_free * jax_stats.t.logpdf(params["transition"], *self.transition))
            + (jax_stats.t.logpdf(jnp.exp(-kappa), *self.decay) - kappa)
            + jax_stats.t.logpdf(params["lambda0"], *self.lambda0).sum()
            + _log_inverse_gamma(params["shock_sd"], *self.shock_sd).sum()
            + jnp.sum(_log_inverse_gamma(sigma_e**2, *self.error_variance) + jnp.log(2 * sigma_e))
            - coordinates.log_correlation_volume(layout.size)
        )

    def sample(self, layout: Layout, count: int, rng: np.random.Generator) -> Params:
        """Return those of `count` draws that survive the cuts."""

        def student(df: np.ndarray, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return location + scale * rng.standard_t(df, (count, *np.shape(df)))

        def inverse_gamma(shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
            return scale / rng.standard_gamma(shape, (count, len(shape)))

        # Normalising a Wishart matrix with one more degree of freedom than rows gives uniform correlations.
        rows = rng.standard_normal((count, layout.size, layout.size + 1))
        rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
        decay, transition = student(*self.decay), layout.is_free * student(*self.transition)
        is_allowed = (decay > 0) & (decay < 1) & (np.abs(np.linalg.eigvals(transition)).max(axis=1) < 1)
        draws = {
            "transition": transition,
            "kappa": -np.log(np.abs(decay)),
            "lambda0": student(*self.lambda0),
            "shock_sd": inverse_gamma(*self.shock_sd),
            "shock_corr": rows @ rows.mT,
            "sigma_e": np.sqrt(inverse_gamma(*self.error_variance)),
        }
        return {name: values[is_allowed] for name, values in draws.items()}


def build_prior(priors: Mapping[str, tuple], size: int) -> Prior:
    """Return the numbers of `checked_priors`."""
    numbers = {
        name: np.array(
            [
                (each.df, each.location, each.scale)
                if isinstance(each, StudentT)
                else (each.shape, each.scale)
                for each in listed
            ]
        ).T
        for name, listed in priors.items()
    }
    transition = np.where(
        np.eye(size), numbers["diagonal_prior"][:, None], numbers["off_diagonal_prior"][:, None]
    )
    return Prior(
        transition,
        numbers["kappa_prior"][:, 0],
        numbers["lambda0_prior"],
        numbers["shock_sd_prior"],
        numbers["sigma_e_prior"],
    )


_log_probs = compiled(jax.vmap(Prior.log_prob, in_axes=(None, 0, None)))


@in_float64
def log_priors(prior: Prior, layout: Layout, draws: Params) -> np.ndarray:
    """Return the log prior density of each draw."""
    return in_batches(lambda batch: _log_probs(prior, batch, layout), draws, _BATCH)


def conflicts(prior: Prior, layout: Layout, means: Params, names: tuple[str, ...]) -> list[str]:
    """Return the parameters whose posterior mean is in their prior's outer 0.1%."""

    def student(value: np.ndarray, df: np.ndarray, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return special.stdtr(df, (value - location) / scale)

    pairs = np.array([[f"{row}, {column}" for column in names] for row in names])[layout.is_free]
    places = {
        "transition": (pairs, student(means["transition"], *prior.transition)[layout.is_free]),
        "kappa": ([""], [student(np.exp(-means["kappa"]), *prior.decay)]),
        "lambda0": (names, student(means["lambda0"], *prior.lambda0)),
        "shock_sd": (names, special.gammainc(prior.shock_sd[0], prior.shock_sd[1] / means["shock_sd"])),
        "sigma_e": (
            [12 * periods // layout.periods_per_year for periods in layout.periods],
            special.gammainc(prior.error_variance[0], prior.error_variance[1] / means["sigma_e"] ** 2),
        ),
    }
    return [
        f"{name}[{entry}]" if entry else name
        for name, (entries, chances) in places.items()
        for entry, chance in zip(entries, chances, strict=False)
        if min(chance, 1 - chance) < 0.0005
    ]


def _log_inverse_gamma(value: Array, shape: Array, scale: Array) -> Array:
    return shape * jnp.log(scale / value) - jax_special.gammaln(shape) - jnp.log(value) - scale / value
