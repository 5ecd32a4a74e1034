"""Fit the independence proposal to weighted draws, part by part, by maximum likelihood.

These are a few small regressions between batches of draws, so they run in NumPy and compile nothing.
"""

import numpy as np

from dtsm_jax.inference.choosing import Chooser
from dtsm_jax.inference.proposal import MIXTURE_DF, Mixture, Proposal, features

_COMPONENTS = 16
_DRAWS_PER_PARAMETER = 12
_DEFENSIVE_SHARE = 0.03
_DEFENSIVE_SCALE = 2.0
_EM_STEPS = 12
_DRAWS_PER_COMPONENT = 400
_FURTHEST = 30.0
_COLLAPSED = 1e-6
"""A component this narrow has only a draw or two, and the mixture gives way to one Student-t."""
_NOISE = 2.0
"""An effect whose squared t-ratio is below this is taken to be nil."""


def initial_proposal(centre: np.ndarray, covariance: np.ndarray, indicators: Chooser) -> Proposal:
    """Return a Student-t around a normal approximation."""
    root, n_curved = np.linalg.cholesky(covariance), indicators.n_curved
    n_features = features(np.zeros((1, n_curved))).shape[1]
    slopes = np.zeros((len(centre) - n_curved, n_features + len(indicators.is_open)))
    slopes[:, 0], slopes[:, 1 : 1 + n_curved] = centre[n_curved:], root[n_curved:, :n_curved]
    return Proposal(
        centre=centre[:n_curved],
        root=root[:n_curved, :n_curved],
        mixture=_with_defence(Mixture(np.ones(1), np.zeros((1, n_curved)), np.eye(n_curved)[None])),
        indicators=indicators,
        slopes=slopes,
        rest_root=root[n_curved:, n_curved:],
    )


def tailor(
    previous: Proposal,
    position: np.ndarray,
    included: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Proposal:
    """Return the proposal that fits the draws. `weights` sum to the draws' effective number."""
    n_curved = len(previous.centre)
    curved, rest = position[:, :n_curved], position[:, n_curved:]
    centre = np.average(curved, axis=0, weights=weights)
    root = np.linalg.cholesky(_scatter(curved - centre, weights, previous.root))
    standardised = (curved - centre) @ np.linalg.inv(root).T
    terms = features(standardised)

    slopes, rest_root = _fit_rest(np.column_stack([terms, included]), rest, weights, previous.rest_root)
    indicators = previous.indicators.fitted(standardised, included, weights)
    mixture = _with_defence(_fit_mixture(standardised, weights, rng))
    return Proposal(centre, root, mixture, indicators, slopes, rest_root)


def _scatter(residuals: np.ndarray, weights: np.ndarray, previous_root: np.ndarray) -> np.ndarray:
    """Return a covariance, with the previous one counted as one more draw so that it is never singular."""
    return ((residuals.T * weights) @ residuals + previous_root @ previous_root.T) / (weights.sum() + 1)


def _fit_rest(
    regressors: np.ndarray, rest: np.ndarray, weights: np.ndarray, previous_root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the regression of the other coordinates, and the root of its residuals' covariance.

    Most of its effects are nil, and their noise would cost more than the few gain. So each is shrunk by its
    t-ratio.
    """
    weighted, penalty = regressors.T * weights, np.r_[1e-6, np.ones(regressors.shape[1] - 1)]
    unmixing = np.linalg.inv(np.linalg.cholesky(weighted @ regressors + np.diag(penalty)))
    effects = unmixing @ (weighted @ rest)
    root = np.linalg.cholesky(_scatter(rest - regressors @ (unmixing.T @ effects), weights, previous_root))
    ratios = np.linalg.solve(root, effects.T)
    ratios[:, 1:] *= 1 - _NOISE / np.maximum(ratios[:, 1:] ** 2, _NOISE)
    return root @ ratios @ unmixing, root


def _fit_mixture(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit Student-t components to standardised points by weighted EM, as many as the draws support.

    The passes over the draws are in float32, which is several times quicker, and exact enough for a proposal.
    """
    size = points.shape[1]
    per_component = _DRAWS_PER_PARAMETER * (size + 1) * (size + 2) / 2
    count = int(np.clip(weights.sum() / per_component, 1, _COMPONENTS - 1))

    # Draws far out are the likeliest to be kept, since the tails are where a proposal fails.
    reach = np.sqrt(1 + np.sum(points**2, axis=1))
    chances = np.minimum(weights * reach * (_DRAWS_PER_COMPONENT * count / (weights @ reach)), 1)
    is_kept = rng.random(len(points)) < chances
    points, weights, reach = points[is_kept], weights[is_kept] / chances[is_kept], reach[is_kept]

    # Distances and sufficient statistics are both linear in the products of (1, point).
    rows, columns = np.triu_indices(size + 1)
    extended = np.vstack([np.ones(len(points)), np.clip(points.T, -_FURTHEST, _FURTHEST)], dtype=np.float32)
    products, repeats = extended[rows] * extended[columns], np.where(rows == columns, 1, 2) / MIXTURE_DF

    odds = weights * reach
    shares, centres = np.full(count, 1 / count), points[rng.choice(len(points), count, p=odds / odds.sum())]
    units = np.tile(np.eye(size), (count, 1, 1))
    scales = units / count ** (1 / size)
    for _ in range(_EM_STEPS):
        shift = np.concatenate([-centres[:, :, None], units], axis=2)
        form = (shift.mT @ np.linalg.solve(scales, shift))[:, rows, columns] * repeats
        nearness = 1 / (1 + np.abs(form.astype(np.float32) @ products))
        heights = shares / np.sqrt(np.linalg.det(scales))
        membership = (
            np.exp((MIXTURE_DF + size) / 2 * np.log(nearness))
            * (heights / heights.max()).astype(np.float32)[:, None]
        )
        membership *= np.float32(weights) / (membership.sum(axis=0) + 1e-35)

        sums, mass = np.empty((count, size + 1, size + 1)), membership.sum(axis=1).astype(float)
        sums[:, rows, columns] = sums[:, columns, rows] = (
            (membership * nearness) @ products.T * (1 + size / MIXTURE_DF)
        )
        centres = sums[:, 0, 1:] / (sums[:, :1, 0] + 1e-30)
        scatter = sums[:, 1:, 1:] - sums[:, 1:, :1] * centres[:, None, :]
        # A pull toward the components' average shape keeps one from collapsing onto a heavy draw.
        pull = 2.0 * size
        scales = (scatter + pull * scatter.sum(axis=0) / mass.sum()) / (mass + pull)[:, None, None]
        shares = mass / mass.sum()
        if not np.isfinite(scales).all() or np.linalg.eigvalsh(scales).min() < _COLLAPSED:
            return Mixture(np.ones(1), np.zeros((1, size)), np.eye(size)[None])
    return Mixture(shares, centres, np.linalg.cholesky(scales))


def _with_defence(mixture: Mixture) -> Mixture:
    """Fill the mixture up to its fixed number of components with one wide, central Student-t."""
    count, size = mixture.centres.shape
    spare = _COMPONENTS - count
    return Mixture(
        np.r_[(1 - _DEFENSIVE_SHARE) * mixture.shares, np.full(spare, _DEFENSIVE_SHARE / spare)],
        np.vstack([mixture.centres, np.zeros((spare, size))]),
        np.vstack([mixture.roots, np.tile(_DEFENSIVE_SCALE * np.eye(size), (spare, 1, 1))]),
    )
