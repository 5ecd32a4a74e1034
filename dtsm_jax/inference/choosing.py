"""Propose a model, one indicator at a time.

Each indicator comes from a logistic regression on the curved coordinates and on the indicators before it
(Schäfer and Chopin 2013). Where the models are few enough to list, their exact odds at the mode are the
regression's offset. Where they are not, products of two indicators join the regressors, because coefficients
that stand in for each other do not act additively.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import special

from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.logistic import logistic_regressions
from dtsm_jax.support.arrays import Numeric

LogOdds = Callable[[np.ndarray], np.ndarray]
"""Gives the log densities of some models at one position, up to a constant."""

MOST_LISTED = 12
_TREE_POWER = 0.8
_LOWEST_MASS = 50.0
_CERTAIN = 1e4
"""Log odds at which the logistic function is exactly 0 or 1."""
_LOOSE_SHARE = 0.06
"""This share of the draws take half the log odds, which bounds the weight of a missed model."""
_FURTHEST = 5.0
_N_WALKERS = 16
_N_TURNS = 8
_REDRAWN_SHARE = 0.4
_PAIRS_PER_INDICATOR = 1.2


class Chooser(NamedTuple):
    """The proposal of the indicators, given standardised curved coordinates."""

    effects: Float[np.ndarray, "element regressor"]
    """On the log odds: of a constant, the coordinates, the products and the indicators."""
    pairs: Int[np.ndarray, "2 product"]
    order: Int[np.ndarray, " element"]
    """In which the indicators are drawn."""
    tree: Float[np.ndarray, " node"]
    """Log odds to add at each history of earlier indicators; node n leads to 2n or 2n + 1. Or one zero."""
    is_open: Bool[np.ndarray, " element"]
    """False for an indicator that the prior fixes. Its log odds are so large that it never varies."""

    @classmethod
    def first(cls, models: ModelPrior, n_curved: int, log_odds: LogOdds) -> "Chooser":
        """Return a proposal from the odds of models at one position.

        Without a tree, the surest indicators come first. When one of those is out, others can then stand in.
        """
        size, is_listed = len(models.is_open), len(models.is_open) <= MOST_LISTED
        n_pairs = 0 if is_listed else int(_PAIRS_PER_INDICATOR * size)
        effects, is_walked = (
            np.zeros((size, 1 + n_curved + n_pairs + size)),
            not is_listed and models.is_open.any(),
        )
        rough = _rough_odds(models, log_odds) if is_walked else 0.0
        effects[:, 0] = np.select([models.is_open, models.forced_in], [rough, _CERTAIN], -_CERTAIN)
        order = np.arange(size) if is_listed else np.argsort(-effects[:, 0], kind="stable")
        tree = _tree(models, log_odds) if is_listed else np.zeros(1)
        return cls(effects, np.zeros((2, n_pairs), int), order, tree, models.is_open)

    @property
    def n_curved(self) -> int:
        """How many coordinates it is given."""
        return self.effects.shape[1] - 1 - self.pairs.shape[1] - len(self.is_open)

    def draw(
        self, standardised: Float[Array, "draw curved"], uniform: Float[Array, "draw 1+element"]
    ) -> tuple[Bool[Array, "draw element"], Float[Array, " draw"]]:
        """Return models with their log probabilities."""
        size, count = len(self.is_open), len(uniform)
        if not size:
            return jnp.zeros((count, 0), dtype=bool), jnp.zeros(count)
        own, of_products, of_others = jnp.split(
            jnp.asarray(self.effects), np.cumsum([1 + self.n_curved, self.pairs.shape[1]]), axis=1
        )
        logits, thresholds, is_loose = (
            own @ _terms(standardised, jnp),
            uniform[:, 1:].T,
            uniform[:, 0] < _LOOSE_SHARE,
        )

        def draw_one(state: tuple, index: Array) -> tuple[tuple, None]:
            drawn, tight, loose, node = state
            log_odds = logits[index] + of_others[index] @ drawn + jnp.take(self.tree, node, mode="clip")
            if self.pairs.size:
                log_odds += of_products[index] @ (drawn[self.pairs[0]] * drawn[self.pairs[1]])
            root = jnp.exp(-log_odds / 2)
            chance, looser = 1 / (1 + root**2), 1 / (1 + root)
            is_in = thresholds[index] < jnp.where(is_loose, looser, chance)
            tight, loose = (
                tight * jnp.where(is_in, chance, 1 - chance),
                loose * jnp.where(is_in, looser, 1 - looser),
            )
            return (drawn.at[index].set(1.0 * is_in), tight, loose, 2 * node + is_in), None

        start = jnp.zeros((size, count)), jnp.ones(count), jnp.ones(count), jnp.ones(count, dtype=int)
        drawn, tight, loose, _ = jax.lax.scan(draw_one, start, jnp.asarray(self.order))[0]
        return drawn.T > 0, jnp.log((1 - _LOOSE_SHARE) * tight + _LOOSE_SHARE * loose)

    def log_prob(
        self, standardised: Float[Array, "draw curved"], included: Bool[Array, "draw element"]
    ) -> Array:
        """Return the log probabilities of given models."""
        return self.draw(
            standardised, jnp.column_stack([jnp.ones(len(included)), jnp.where(included, -1.0, 2.0)])
        )[1]

    def fitted(self, standardised: np.ndarray, included: np.ndarray, weights: np.ndarray) -> "Chooser":
        """Return the proposal that fits weighted draws."""
        if not self.is_open.any():
            return self
        outcomes, shares = np.ascontiguousarray(included.T, dtype=np.float32), weights.astype(np.float32)
        pairs, start = self._renewed(outcomes, shares)
        nodes = np.ones((len(outcomes), len(included) if len(self.tree) > 1 else 1), dtype=int)
        for depth in range(1, len(nodes) if len(self.tree) > 1 else 1):
            nodes[depth] = 2 * nodes[depth - 1] + included[:, depth - 1]

        turns = np.argsort(self.order)
        is_earlier = self.is_open & (turns < turns[:, None])
        is_used = np.c_[
            np.ones((len(turns), 1 + self.n_curved), bool), is_earlier[:, pairs].all(axis=1), is_earlier
        ]
        start[self.is_open] = logistic_regressions(
            outcomes[self.is_open],
            np.vstack(
                [_terms(standardised, np), outcomes[pairs[0]] * outcomes[pairs[1]], outcomes],
                dtype=np.float32,
            ),
            shares,
            self.tree.astype(np.float32)[nodes[self.is_open]] if len(self.tree) > 1 else np.float32(0),
            start[self.is_open],
            is_used[self.is_open],
        )
        return self._replace(effects=start, pairs=pairs)

    def _renewed(self, outcomes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the most correlated pairs of indicators, and the effects with those of new pairs at zero."""
        if not (n_pairs := self.pairs.shape[1]):
            return self.pairs, self.effects.copy()
        means = outcomes @ weights / weights.sum()
        covariance = (outcomes * weights) @ outcomes.T / weights.sum() - np.outer(means, means)
        sds, every = np.sqrt(np.abs(np.diag(covariance)) + 1e-4), np.array(np.triu_indices(len(means), 1))
        pairs = every[
            :, np.argsort(-np.abs(covariance / np.outer(sds, sds))[*every], kind="stable")[:n_pairs]
        ]
        effects, place = self.effects.copy(), slice(1 + self.n_curved, -len(means))
        effects[:, place] = effects[:, place] @ (self.pairs[..., None] == pairs[:, None]).all(axis=0)
        return pairs, effects


def _terms(standardised: Numeric, xp: ModuleType) -> Float[Numeric, "term draw"]:
    return xp.vstack([xp.ones(len(standardised)), xp.clip(standardised.T, -_FURTHEST, _FURTHEST)])


def _tree(models: ModelPrior, log_odds: LogOdds) -> np.ndarray:
    """Return the log odds of each indicator given those before it, from the masses of all models."""
    size = len(models.is_open)
    if not models.is_open.any():
        return np.zeros(2**size)
    every, log_mass = np.arange(2**size)[:, None] >> np.arange(size)[::-1] & 1 == 1, np.full(2**size, -np.inf)
    is_allowed = (models.is_open | (every == models.forced_in)).all(axis=1)
    log_mass[is_allowed] = _TREE_POWER * log_odds(every[is_allowed])
    levels, log_mass = [], np.maximum(log_mass - log_mass.max(), -_LOWEST_MASS)
    while len(log_mass) > 1:
        levels.append(log_mass[1::2] - log_mass[0::2])
        log_mass = np.logaddexp(log_mass[0::2], log_mass[1::2])
    return np.concatenate([np.zeros(1), *reversed(levels)])


def _rough_odds(models: ModelPrior, log_odds: LogOdds) -> np.ndarray:
    """Return rough log odds of each indicator, from walkers that start at the largest model.

    At each turn, a share of their indicators are drawn again, each given the others as they were.
    """
    flips, rng = np.vstack([np.zeros_like(models.is_open), np.diag(models.is_open)]), np.random.default_rng(0)
    walkers, chances = np.tile(models.is_open | models.forced_in, (_N_WALKERS, 1)), []
    for _ in range(_N_TURNS):
        heights = np.maximum(log_odds(np.concatenate(walkers[:, None] ^ flips)), -1e300).reshape(
            _N_WALKERS, -1
        )
        chances.append(special.expit(np.where(walkers, 1, -1) * (heights[:, :1] - heights[:, 1:])))
        is_redrawn = models.is_open & (rng.random(walkers.shape) < _REDRAWN_SHARE)
        walkers = np.where(is_redrawn, rng.random(walkers.shape) < chances[-1], walkers)
    return special.logit(0.04 + 0.92 * np.mean(chances[_N_TURNS // 2 :], axis=(0, 1)))
