"""NumPyro parts that the models' programs need and NumPyro lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, PRNGKeyArray
from numpyro.distributions import constraints, transforms

from dtsm_jax.affine import steady
from dtsm_jax.core import latent
from dtsm_jax.core.priors import Bernoulli, BetaBinomial, InverseGamma, InverseWishart, scale_root
from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.support.errors import InputError

Guesses = dict[str, tuple[np.ndarray, np.ndarray | float]]
"""For some sites, a value to start near, and a unit of its unconstrained coordinates."""


class _Image(constraints.Constraint):
    """The set that `contains` describes, with a chosen map from unconstrained coordinates onto it."""

    def __init__(
        self, contains: Callable[[Array], Array], transform: transforms.Transform, event_dim: int
    ) -> None:
        self.contains, self.transform, self._event_dim = contains, transform, event_dim

    @property
    def event_dim(self) -> int:
        return self._event_dim

    def __call__(self, value: Array) -> Array:
        return self.contains(value)

    def tree_flatten(self) -> tuple:
        return (self.transform,), (("transform",), {"contains": self.contains, "_event_dim": self._event_dim})


transforms.biject_to.register(_Image, lambda image: image.transform)


class OrderedUniform(dist.Distribution):
    """The uniform distribution on 1 > x₁ > ... > x_size > 0."""

    def __init__(self, size: int) -> None:
        super().__init__(event_shape=(size,))

    @property
    def support(self) -> constraints.Constraint:
        """The ordered set."""
        steps = [
            transforms.OrderedTransform(),
            transforms.AffineTransform(0.0, -1.0),
            transforms.SigmoidTransform(),
        ]
        return _Image(_is_ordered, transforms.ComposeTransform(steps), 1)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return sorted uniform draws."""
        return jnp.sort(jax.random.uniform(key, self.shape(sample_shape)), descending=True)

    def log_prob(self, value: Array) -> Array:
        """Return log(size!) on the ordered set."""
        return jnp.where(_is_ordered(value), gammaln(value.shape[-1] + 1.0), -jnp.inf)


def _is_ordered(value: Array) -> Array:
    return jnp.all(jnp.diff(value, prepend=1.0, append=0.0) <= 0, axis=-1)


class Custom(dist.Distribution):
    """A distribution of one array, given by a sampler and a log density."""

    pytree_aux_fields = ("_sample", "_log_prob", "_support")

    def __init__(
        self,
        shape: tuple[int, ...],
        sample: Callable[[PRNGKeyArray], Array],
        log_prob: Callable[[Array], Array],
        support: constraints.Constraint | None = None,
    ) -> None:
        self._sample, self._log_prob = sample, log_prob
        self._support = support or constraints.independent(constraints.real, len(shape))
        super().__init__(event_shape=shape)

    @property
    def support(self) -> constraints.Constraint:
        """The values that the array can take."""
        return self._support

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Return draws."""
        if not sample_shape:
            return self._sample(key)
        return jax.vmap(lambda each: self.sample(each, sample_shape[1:]))(
            jax.random.split(key, sample_shape[0])
        )

    def log_prob(self, value: Array) -> Array:
        """Return the log density."""
        return self._log_prob(value)


class _CannotDraw(InputError, NotImplementedError):
    """NumPyro's initialisers catch `NotImplementedError`, and then start without a draw from the prior."""


def improper(
    shape: tuple[int, ...], support: constraints.Constraint, log_prob: Callable[[Array], Array], remedy: str
) -> Custom:
    """Return a density with no finite integral. Drawing from it raises an error with the remedy."""

    def refuse(key: PRNGKeyArray) -> Array:
        raise _CannotDraw(f"An improper prior cannot be simulated. {remedy}")

    return Custom(shape, refuse, log_prob, support)


class StartNear(numpyro.primitives.Messenger):
    """Shift and scale the unconstrained coordinates of some sites. No density changes.

    NumPyro starts chains within 2 of the origin of those coordinates. Unshifted, almost every such point
    has explosive dynamics.
    """

    def __init__(self, guess: Callable[[], Guesses]) -> None:
        with jax.core.eval_context():  # The guesses may need a search, and the program may be under a trace.
            self.guesses = guess()
        super().__init__()

    def process_message(self, msg: dict[str, Any]) -> None:
        """Replace a site's distribution by the same one with another map onto its support."""
        if msg["type"] == "sample" and msg["name"] in self.guesses:
            base, (guess, unit) = msg["fn"], self.guesses[msg["name"]]
            usual = transforms.biject_to(base.support)
            shift = transforms.AffineTransform(usual.inv(jnp.asarray(guess)), unit)
            shifted = transforms.ComposeTransform([shift, usual])
            support = _Image(base.support, shifted, base.event_dim)
            msg["fn"] = Custom(base.event_shape, base.sample, base.log_prob, support)


def is_predicting() -> bool:
    """Return whether the program runs inside `Predictive`, which masks every density."""
    return numpyro.get_mask() is False


def cut_prior(name: str, is_allowed: Array) -> None:
    """Give no density to what is not allowed.

    `Predictive` ignores densities, so it gets the flag as a site: the draws where it holds follow the cut
    prior.
    """
    if is_predicting():
        numpyro.deterministic(name, is_allowed)
    else:
        numpyro.factor(name, jnp.where(is_allowed, 0.0, -jnp.inf))


def derived(name: str, value: Array) -> Array:
    """Record a function of other sites. Inside `Predictive`, a posterior draw of that name replaces it."""
    if is_predicting():
        return numpyro.sample(name, dist.Delta(value, event_dim=value.ndim))
    return numpyro.deterministic(name, value)


def recorded(prior: Callable[[], dict[str, Array]]) -> dict[str, Array]:
    """Run a model's prior, and make a site of each parameter that it returns and that is none yet."""
    with numpyro.handlers.trace() as sites:
        params = prior()
    if not isinstance(params, dict):
        raise InputError(
            f"A model's prior must return its parameters in a dict, not {type(params).__name__}."
        )
    for name, value in params.items():
        if name in sites and sites[name]["value"] is not value:
            raise InputError(
                f"The prior draws {name!r} but returns something else as that. Rename one of them."
            )
    return {
        name: value if name in sites else derived(name, jnp.asarray(value, float))
        for name, value in params.items()
    }


def observe_series(name: str, design: latent.Design, params: dict[str, Array]) -> None:
    """Observe a state-space model's series through the Kalman filter. Inside `Predictive`, simulate them."""
    is_seen = ~np.isnan(design.observations)
    history = Custom(
        is_seen.shape,
        sample=lambda key: latent.simulate(key, design.state_space(params), len(is_seen)),
        log_prob=lambda value: _log_likelihood(design, params, jnp.where(is_seen, value, jnp.nan)),
    )
    numpyro.sample(name, history, obs=None if is_predicting() else np.nan_to_num(design.observations))


@jax.jit
def _log_likelihood(design: latent.Design, params: dict[str, Array], observations: Array) -> Array:
    value = steady.log_likelihood(design.state_space(params), observations, design.schedule)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def spike_and_slab(prior: Bernoulli | BetaBinomial | None, models: ModelPrior, sd: np.ndarray) -> Array:
    """Spike and slab: λ = γ × slab. Under fixed restrictions the slab holds the free elements alone."""
    if prior is None:
        free = np.flatnonzero(models.forced_in)
        slab = numpyro.sample("slab", dist.Normal(0.0, sd[free]).to_event(1)) if len(free) else 0.0
        return jnp.zeros(len(sd)).at[free].set(slab)

    if isinstance(prior, BetaBinomial):
        probability = numpyro.sample("inclusion_rate", dist.Beta(prior.a, prior.b))
    else:
        probability = np.exp(models.log_included)
    with numpyro.plate("element", len(sd)):
        gamma = numpyro.sample("gamma", dist.Bernoulli(probability))
    if not models.is_open.all():  # NumPyro rounds a probability of 0 or 1 inward.
        numpyro.factor("forced", jnp.where(models.is_open | (gamma == models.forced_in), 0.0, -jnp.inf).sum())
    return gamma * numpyro.sample("slab", dist.Normal(0.0, sd).to_event(1))


def sigma_prior(prior: InverseWishart | None, size: int) -> dist.Distribution:
    """Return the prior on the Cholesky factor Σ."""
    if prior is None:
        remedy = (
            "Pass posterior draws of sigma, or give the model sigma_prior=dtsm.InverseWishart(df, scale)."
        )
        return improper((size, size), constraints.lower_cholesky, lambda _: jnp.zeros(()), remedy)
    return dist.InverseWishartCholesky(prior.df, scale_tril=jnp.asarray(scale_root(prior, size)))


def sigma_e_prior(prior: InverseGamma | None) -> dist.Distribution:
    """Return the prior on σ_e."""
    if prior is None:
        remedy = "Pass posterior draws of sigma_e, or set sigma_e_prior=dtsm.InverseGamma(shape, scale)."
        return improper((), constraints.positive, lambda sigma_e: -jnp.log(sigma_e), remedy)
    variance = dist.InverseGamma(prior.shape, prior.scale)
    return dist.TransformedDistribution(variance, dist.transforms.PowerTransform(0.5))
