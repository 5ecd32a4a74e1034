"""What a model needs for sequential estimation."""

from typing import NamedTuple, Protocol

import numpy as np

from dtsm_jax.affine.bonds import AffineModel, Loadings
from dtsm_jax.affine.bound import Forwards
from dtsm_jax.core.spec import Params, Paths
from dtsm_jax.inference.ibis import Particles, Step
from dtsm_jax.inference.weights import Evidence


class Cloud(NamedTuple):
    """The particles' parameters, with what follows from them and is needed at every date."""

    params: Params
    model: AffineModel
    pricing: Loadings | Forwards


class Learner(Protocol):
    """Carries particles, whose values are a `Cloud`, through a model's dates."""

    def start(self, count: int, seed: int, progress: bool) -> tuple[Particles, Evidence]:
        """Return particles from the posterior on all of the model's dates, and its log evidence."""

    def step(self, particles: Particles, row: int, seed: int) -> tuple[Particles, Step, Evidence | None]:
        """Return the particles after one more row, and the evidence up to it if a move measured that."""

    def rejuvenate(self, particles: Particles, row: int, rng: np.random.Generator) -> Particles:
        """Return equally weighted and mostly distinct particles for the posterior up to a row."""

    def doubts(self, particles: Particles) -> list[str]:
        """Return any reasons why the particles may not stand for the latest posterior."""

    def cloud(self, params: Params) -> Cloud:
        """Return parameters with their dynamics and yield loadings."""

    def today(self, cloud: Cloud, row: int) -> Paths:
        """Return one date's factors: for all particles together, or for each."""

    def scalars(self, params: Params) -> Params:
        """Return each scalar parameter by particle, under the names that `Fit.parameters` uses."""
