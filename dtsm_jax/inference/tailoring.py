"""Fit the independence proposal to weighted draws, part by part, by maximum likelihood.

These are a few small regressions between batches of draws, so they run in NumPy and compile nothing.
"""

import numpy as np
from scipy.special import expit

from dtsm_jax.inference.indicators import ModelPrior
from dtsm_jax.inference.proposal import MIXTURE_DF, Mixture, Proposal, features

_COMPONENTS = 16
_DRAWS_PER_PARAMETER = 12
_DEFENSIVE_SHARE = 0.03
_DEFENSIVE_SCALE = 2.0
_EM_STEPS = 12
_COLLAPSED = 1e-12
"""A component this narrow has only a draw or two, and the mixture gives way to one Student-t."""
_LOWEST_MASS = 50.0
_CERTAIN = 1e4
"""Log odds at which the logistic function is exactly 0 or 1."""


def initial_proposal(
    centre: np.ndarray, covariance: np.ndarray, n_curved: int, models: ModelPrior, tree: np.ndarray
) -> Proposal:
    """Return a Student-t around a normal approximation, with indicators that follow the tree alone."""
    root = np.linalg.cholesky(covariance)
    n_features, n_elements = features(np.zeros((1, n_curved))).shape[1], len(models.is_open)
    slopes = np.zeros((len(centre) - n_curved, n_features + n_elements))
    slopes[:, 0], slopes[:, 1 : 1 + n_curved] = centre[n_curved:], root[n_curved:, :n_curved]
    logits = np.zeros((n_elements, n_features))
    logits[:, 0] = np.select([models.is_open, models.forced_in], [0.0, _CERTAIN], -_CERTAIN)
    return Proposal(
        centre=centre[:n_curved],
        root=root[:n_curved, :n_curved],
        mixture=_with_defence(Mixture(np.ones(1), np.zeros((1, n_curved)), np.eye(n_curved)[None])),
        logits=logits,
        couplings=np.zeros((n_elements, n_elements)),
        tree=tree,
        is_open=models.is_open,
        slopes=slopes,
        rest_root=root[n_curved:, n_curved:],
    )


def all_models(size: int) -> np.ndarray:
    """Return every vector of indicators, in the order of a tree's leaves."""
    return np.arange(2**size)[:, None] >> np.arange(size)[::-1] & 1 == 1


def model_tree(log_mass: np.ndarray) -> np.ndarray:
    """Return the log odds of each indicator given those before it, from the masses of `all_models`."""
    levels, log_mass = [], np.maximum(log_mass - log_mass.max(), -_LOWEST_MASS)
    while len(log_mass) > 1:
        levels.append(log_mass[1::2] - log_mass[0::2])
        log_mass = np.logaddexp(log_mass[0::2], log_mass[1::2])
    return np.concatenate([np.zeros(1), *reversed(levels)])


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

    regressors = np.column_stack([terms, included])
    penalty = np.r_[1e-6, np.ones(regressors.shape[1] - 1)]
    weighted = regressors.T * weights
    slopes = np.linalg.solve(weighted @ regressors + np.diag(penalty), weighted @ rest)
    rest_root = np.linalg.cholesky(_scatter(rest - regressors @ slopes, weights, previous.rest_root))

    logits, couplings = _fit_indicators(previous, terms[:, : 1 + n_curved], included, weights)
    mixture = _with_defence(_fit_mixture(standardised, weights, rng))
    return Proposal(
        centre, root, mixture, logits, couplings, previous.tree, previous.is_open, slopes.T, rest_root
    )


def _scatter(residuals: np.ndarray, weights: np.ndarray, previous_root: np.ndarray) -> np.ndarray:
    """Return a covariance, with the previous one counted as one more draw so that it is never singular."""
    return ((residuals.T * weights) @ residuals + previous_root @ previous_root.T) / (weights.sum() + 1)


def _fit_indicators(
    previous: Proposal, terms: np.ndarray, included: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each open indicator's logistic regression on `terms` and on the indicators before it."""
    logits, couplings = previous.logits.copy(), previous.couplings.copy()
    is_open, n_terms = np.flatnonzero(previous.is_open), terms.shape[1]
    regressors = np.vstack([terms.T, included.T[is_open]])
    nodes = np.ones((included.shape[1], len(included)), dtype=int)
    for depth in range(1, len(nodes)):
        nodes[depth] = 2 * nodes[depth - 1] + included[:, depth - 1]
    for count, element in enumerate(is_open):
        offset = previous.tree.take(nodes[element], mode="clip")
        start = np.r_[logits[element, :n_terms], couplings[element, is_open[:count]]]
        found = _logistic_regression(
            regressors[: n_terms + count], regressors[n_terms + count], weights, offset, start
        )
        logits[element, :n_terms], couplings[element, is_open[:count]] = found[:n_terms], found[n_terms:]
    return logits, couplings


def _logistic_regression(
    regressors: np.ndarray, outcome: np.ndarray, weights: np.ndarray, offset: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Take damped Newton steps from `start`, under a weak normal prior. Each row is one regressor."""
    coefficients, penalty = start, np.r_[0.02, np.full(len(start) - 1, 0.3)]
    for _ in range(8):
        chance = expit(offset + coefficients @ regressors)
        gradient = regressors @ (weights * (outcome - chance)) - penalty * coefficients
        curvature = (regressors * (weights * chance * (1 - chance))) @ regressors.T + np.diag(penalty)
        step = np.linalg.solve(curvature, gradient)
        coefficients = coefficients + step / max(1, np.abs(step).max() / 2)
        if step @ gradient < 0.01 * weights.sum() / 2:
            break
    return coefficients


def _fit_mixture(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit Student-t components to standardised points by weighted EM, as many as the draws support."""
    size = points.shape[1]
    per_component = _DRAWS_PER_PARAMETER * (size + 1) * (size + 2) / 2
    count = int(np.clip(weights.sum() / per_component, 1, _COMPONENTS - 1))

    # Distances and sufficient statistics are both linear in the products of (1, point).
    rows, columns = np.triu_indices(size + 1)
    extended = np.vstack([np.ones(len(points)), points.T])
    products = extended[rows] * extended[columns]

    shares = np.full(count, 1 / count)
    centres = points[rng.choice(len(points), count, p=weights / weights.sum())]
    scales = np.tile(np.eye(size) / count ** (1 / size), (count, 1, 1))
    for _ in range(_EM_STEPS):
        shift = np.concatenate([-centres[:, :, None], np.tile(np.eye(size), (count, 1, 1))], axis=2)
        form = shift.transpose(0, 2, 1) @ np.linalg.solve(scales, shift)
        nearness = MIXTURE_DF / (
            MIXTURE_DF + (form[:, rows, columns] * np.where(rows == columns, 1, 2)) @ products
        )
        membership = (
            nearness ** ((MIXTURE_DF + size) / 2) * (shares / np.sqrt(np.linalg.det(scales)))[:, None]
        )
        membership *= weights / membership.sum(axis=0)

        sums = np.empty((count, size + 1, size + 1))
        sums[:, rows, columns] = sums[:, columns, rows] = (
            (membership * nearness) @ products.T * (1 + size / MIXTURE_DF)
        )
        mass = membership.sum(axis=1)
        centres = sums[:, 0, 1:] / sums[:, :1, 0]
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
