"""Moments of the factors under P, for many draws at once. The first axis of each array is the draw."""

from typing import NamedTuple

import numpy as np

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.support.arrays import Numeric

_UNIT_ROOT = 1e-8
"""A root this close to one counts as one."""


class Ahead(NamedTuple):
    """The law of the factors some periods on: mean intercept + transition @ X, with this covariance."""

    intercept: np.ndarray
    transition: np.ndarray
    covariance: np.ndarray

    def then(self, later: "Ahead") -> "Ahead":
        """Return the law after these periods and then the later ones."""
        return Ahead(
            later.mean(self.intercept),
            later.transition @ self.transition,
            later.covariance + later.transition @ self.covariance @ later.transition.mT,
        )

    def mean(self, state: np.ndarray) -> np.ndarray:
        """Return the expected factors, given today's."""
        return self.intercept + times(self.transition, state)

    def draw(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return one draw of the factors for each draw of the model."""
        variances, axes = np.linalg.eigh(self.covariance)
        return self.mean(state) + times(
            axes, np.sqrt(np.abs(variances)) * rng.standard_normal(variances.shape)
        )


def times(matrices: Numeric, vectors: Numeric) -> np.ndarray:
    """Return each draw's matrix times its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def quadratic(left: Numeric, matrices: Numeric, right: Numeric) -> np.ndarray:
    """Return left' M right for each draw and each row of the two."""
    return np.einsum("dri,dri->dr", left @ matrices, right)


def ahead(model: AffineModel, periods: int) -> Ahead:
    """Return the law of the factors `periods` on, by repeated doubling."""
    intercept, transition, sigma = map(np.asarray, (*model.p, model.sigma))
    step = Ahead(intercept, transition, sigma @ sigma.mT)
    if periods == 0:
        return Ahead(0 * intercept, 0 * transition + np.eye(sigma.shape[-1]), 0 * sigma)
    law = step
    for digit in f"{periods:b}"[1:]:
        law = law.then(law).then(step) if digit == "1" else law.then(law)
    return law


def largest_root(transitions: Numeric) -> np.ndarray:
    """Return the largest modulus among each matrix's eigenvalues."""
    return np.abs(np.linalg.eigvals(transitions)).max(axis=-1)


def has_long_run(model: AffineModel) -> np.ndarray:
    """Return which draws have a stationary distribution."""
    return largest_root(model.p.transition) < 1 - _UNIT_ROOT


def long_run(model: AffineModel) -> Ahead:
    """Return the stationary distribution, as a law that has forgotten its start. It must exist."""
    law = ahead(model, 1)
    while np.abs(law.transition).max(initial=0) > 1e-14:
        law = law.then(law)
    return law


def simulate(model: AffineModel, first: np.ndarray, n_dates: int, rng: np.random.Generator) -> np.ndarray:
    """Return one path for each draw, by draw, date and factor."""
    step, path = ahead(model, 1), [first]
    for _ in range(n_dates - 1):
        path.append(step.mean(path[-1]) + times(model.sigma, rng.standard_normal(first.shape)))
    return np.stack(path, axis=1)
