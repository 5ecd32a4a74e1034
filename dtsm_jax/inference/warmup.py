"""Learn an independence proposal for a target, by adaptive importance sampling.

The first proposal is a normal approximation at the mode. Each round then draws from the proposal, weighs
the draws, and fits a new one. While the weights are too uneven to learn from, they are flattened. A
posterior with several modes has one such proposal for each.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from dtsm_jax.inference import tailoring, weights
from dtsm_jax.inference.blend import Blend
from dtsm_jax.inference.chains import preparing, progress_bar
from dtsm_jax.inference.choosing import MOST_LISTED, Chooser
from dtsm_jax.inference.importance import Weigher, Weighted
from dtsm_jax.inference.modes import Modes, find_modes
from dtsm_jax.inference.newton import Peak
from dtsm_jax.inference.proposal import Proposal, Proposed
from dtsm_jax.support.batching import join, take
from dtsm_jax.support.errors import InputError

_FEW_MODELS_ROUNDS = (2, 4, 6, 8, 8, 16, 16, 32, 32, 32)
_MANY_MODELS_ROUNDS = (4,) * 4 + (8,) * 4 + (16,) * 4 + (32,) * 3
"""The number of batches in each round, at most."""
_MOST_FREE_BATCHES = 8
"""An accelerator draws more than a round asks for. Up to so many are worth the host's time to learn from."""
_SLIGHT_MASS = 7.0
"""A piece whose log mass is this far below the first's hardly affects the blend's efficiency."""
_FAIR_EFFICIENCY = 0.3
_LEAST_GAIN = 1.12
"""A fair proposal is finished once two rounds have not raised its efficiency by this factor."""
_LEAST_USABLE_SHARE = 0.1
_MOST_STATES = 30_000
_EVEN_SHARE = 0.1
"""This share of the draws is spread evenly over the modes, whatever their weights."""

# The proposal is fitted to a slightly flattened posterior. A chain's slowest quantity is set by the heaviest
# weights, and those are in the tails and in rare models. The first rounds flatten more, to find thin ridges.
_CURVED_FLATTENING = (0.5, 0.35, 0.2)
_INDICATOR_FLATTENING = 0.1
_RARE_SHARE = 0.01
_MOST_BOOST = 300.0


class _Round(NamedTuple):
    """One round's draws, with weights that sum to their effective number."""

    position: np.ndarray
    included: np.ndarray
    weights: np.ndarray
    power: float


def first_proposal(weigher: Weigher, peak: Peak) -> Proposal:
    """Return the proposal tailored at a peak."""
    return tailoring.initial_proposal(
        peak.position, peak.covariance(1.5), first_chooser(weigher, peak.position)
    )


def first_chooser(weigher: Weigher, position: np.ndarray) -> Chooser:
    """Return a proposal of the indicators, from the odds of models at one position."""
    target = weigher.target.by_shortcut("frozen")
    return Chooser.first(target.models, target.n_curved, lambda models: target.evaluate(position, models)[0])


def draw_usable(weigher: Weigher, proposal: Proposal | Blend, n_batches: int) -> tuple[Weighted, float]:
    """Return the draws that have any weight, and the efficiency of all of them."""
    drawn = weigher.draw(proposal, n_batches, is_rough=True)
    is_usable = np.isfinite(drawn.log_weight)
    if not is_usable.any():
        raise InputError(
            "The dynamics are explosive in every draw, and the prior rules that out. This happens when "
            "yields trend through the sample. Use a longer sample, or free or restrict other risk prices."
        )
    return take(drawn, is_usable), weights.effective_number(weights.relative(drawn.log_weight)) / len(
        is_usable
    )


def _boost(included: np.ndarray, draw_weights: np.ndarray) -> np.ndarray:
    """Return factors for the weights that give each indicator's rare state a fair share of them.

    If an indicator is all but sure, one long stay in its other state would ruin its effective size.
    """
    shares = draw_weights @ included / draw_weights.sum()
    wanted = _RARE_SHARE / np.maximum(np.minimum(shares, 1 - shares), _RARE_SHARE / _MOST_BOOST)
    is_rare = wanted > 1
    return ((included[:, is_rare] != (shares[is_rare] > 0.5)) * wanted[is_rare]).max(axis=1, initial=1)


class Adaptation:
    """A blend of proposals that improves round by round."""

    def __init__(self, weigher: Weigher, rng: np.random.Generator, progress: bool) -> None:
        self._progress = progress
        has_many_models = weigher.target.models.is_open.sum() > MOST_LISTED
        rounds = _MANY_MODELS_ROUNDS if has_many_models else _FEW_MODELS_ROUNDS
        with preparing(progress):
            self.modes = find_modes(weigher.target, weigher.seed)
            self._pieces = [_Piece(weigher, self.modes, mode, rng) for mode in range(len(self.modes.peaks))]
            for piece in self._pieces:
                piece.improve(rounds[0])
        with progress_bar("Warming up", len(self._pieces) * (len(rounds) - 1), progress) as bar:
            for piece in self._pieces:
                for n_batches in rounds[1:]:
                    piece.improve(n_batches)
                    bar.update()
                    if piece.is_finished(self._pieces[0].log_mass):
                        break

    @property
    def proposal(self) -> Blend:
        """The proposals so far, with shares that follow the modes' weights."""
        return Blend.of([piece.proposal for piece in self._pieces], self._shares, self.modes)

    @property
    def efficiency(self) -> float:
        """The effective share of the blend's draws."""
        efficiencies = np.array([piece.efficiency for piece in self._pieces])
        return float(1 / np.sum(self._weights**2 / (self._shares * efficiencies)))

    def learn_from(self, chains: Proposed[np.ndarray]) -> None:
        """Adapt again, after a run whose chains found a region that the proposal had missed."""
        chains = take(chains, slice(None, None, 1 + len(chains.position) // _MOST_STATES))
        position, first, counts = np.unique(chains.position, axis=0, return_index=True, return_counts=True)
        fractions = np.exp(self.modes.log_fractions(position))
        with progress_bar("Warming up again", 2 * len(self._pieces), self._progress) as bar:
            for piece, fraction in zip(self._pieces, fractions, strict=True):
                piece.refit(_Round(position, chains.included[first], fraction * counts / 4, 1.0))
                for _ in range(2):
                    piece.improve(32)
                    bar.update()

    @property
    def _shares(self) -> np.ndarray:
        return (1 - _EVEN_SHARE) * self._weights + _EVEN_SHARE / len(self._pieces)

    @property
    def _weights(self) -> np.ndarray:
        return special.softmax([piece.log_mass for piece in self._pieces])


class _Piece:
    """The proposal for one mode's piece of the posterior."""

    def __init__(self, weigher: Weigher, modes: Modes, mode: int, rng: np.random.Generator) -> None:
        self._weigher, self._modes, self._mode, self._rng = weigher, modes, mode, rng
        self._pool: list[_Round] = []
        self._efficiencies: list[float] = []
        self.proposal, self.log_mass = first_proposal(weigher, modes.peaks[mode]), 0.0

    @property
    def efficiency(self) -> float:
        """The effective share of the draws in the last two rounds."""
        return float(np.mean(self._efficiencies[-2:]))

    def is_finished(self, first_log_mass: float) -> bool:
        """Return whether the proposal is good, has stopped gaining, or serves a piece that hardly counts."""
        effort, past = self._weigher.target.effort, self._efficiencies
        is_slight = self.log_mass < first_log_mass - _SLIGHT_MASS and past[-1] >= effort.telling_efficiency
        is_stalled = (
            len(past) >= 6
            and self.efficiency >= _FAIR_EFFICIENCY
            and max(past[-2:]) < _LEAST_GAIN * max(past[:-2])
        )
        return is_slight or is_stalled or (len(past) >= 3 and past[-1] >= effort.good_efficiency)

    def improve(self, n_batches: int) -> None:
        """Draw, weigh and refit."""
        n_batches = max(n_batches, min(self._weigher.fewest_batches, _MOST_FREE_BATCHES))
        count, planned = len(self._modes.peaks), _CURVED_FLATTENING[: len(self._efficiencies) + 1]
        alone = Blend.of([self.proposal] * count, np.eye(count)[self._mode], self._modes)
        (proposed, log_weight, _), efficiency = draw_usable(self._weigher, alone, n_batches)
        self._efficiencies.append(efficiency)
        self.log_mass = special.logsumexp(log_weight) - np.log(n_batches)
        for log_part, flattening in (
            (proposed.log_curved, planned[-1]),
            (proposed.log_indicators, _INDICATOR_FLATTENING),
        ):
            log_weight = log_weight - flattening * np.maximum(log_part, np.quantile(log_part, 0.002))

        power = weights.flattening_power(log_weight, _LEAST_USABLE_SHARE * len(log_weight))
        flat = weights.relative(log_weight, power)
        flat *= _boost(proposed.included[:, self.proposal.indicators.is_open], flat)
        flat *= flat.sum() / (flat @ flat)
        # Keeping light draws with chances in proportion to their weights saves time, and adds no bias.
        kept = self._rng.random(len(flat)) < 2 * flat
        self.refit(
            _Round(proposed.position[kept], proposed.included[kept], np.maximum(flat[kept], 0.5), power)
        )

    def refit(self, latest: _Round) -> None:
        """Fit the proposal to these draws, and to the last rounds that were about as little flattened."""
        self._pool = [
            *[earlier for earlier in self._pool if earlier.power >= 0.7 * latest.power][-2:],
            latest,
        ]
        position, included, draw_weights = join([each[:3] for each in self._pool])
        self.proposal = tailoring.tailor(self.proposal, position, included, draw_weights, self._rng)
