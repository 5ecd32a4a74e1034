"""Where to start the search for AFNS's modes.

The posterior often has several. They differ in κ, and in which yields the three factors fit almost exactly.
"""

import numpy as np

from dtsm_jax.models.afns import coordinates
from dtsm_jax.models.afns.design import N_LATENT, Design

_N_STARTS = 36
_YEARLY_DECAY = 0.2, 2.5
_SMALL_ERROR = 0.02
_LARGE_ERROR = 0.2


class Starts:
    """Two-step estimates (Diebold and Li 2006) on the first dates: least-squares factors, then their VAR."""

    def __init__(self, design: Design, n_dates: int) -> None:
        self._layout, self._periods = design.layout, np.array(design.layout.periods)
        yields, self._macro = np.split(design.observations[:n_dates], [len(self._periods)], axis=1)
        self._is_seen, self._yields = ~np.isnan(yields), np.nan_to_num(yields - design.mean_short_rate)

    def first(self) -> np.ndarray:
        """Return the estimate that weighs all yields alike, at the κ that fits best."""
        weights = np.ones(len(self._periods))
        grid = np.geomspace(*_YEARLY_DECAY, 12) / self._layout.periods_per_year
        kappa = min(grid, key=lambda each: np.sum(self._cross_sections(each, weights)[1] ** 2))
        return self._estimate(kappa, weights)

    def others(self, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return estimates that each trust three random yields. Half have a random κ, and half the best's."""
        where, starts = coordinates.places(self._layout), []
        for index in range(_N_STARTS):
            kappa = np.exp(rng.uniform(*np.log(_YEARLY_DECAY))) / self._layout.periods_per_year
            weights = np.full(len(self._periods), (_SMALL_ERROR / _LARGE_ERROR) ** 2)
            weights[rng.choice(len(weights), N_LATENT, replace=False)] = 1
            starts.append(self._estimate(kappa if index % 2 else np.exp(best[where["kappa"][0]]), weights))
            starts[-1][where["lambda0"]] = best[where["lambda0"]]
        return np.array(starts)

    def _cross_sections(self, kappa: float, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each date's weighted least-squares factors, and the errors."""
        lags = np.arange(self._periods.max())
        decay = np.exp(-kappa * lags)
        steps = np.column_stack([np.ones(len(lags)), decay, kappa * lags * decay])
        slope = np.cumsum(steps, axis=0)[self._periods - 1] / self._periods[:, None]
        information = np.tensordot(self._is_seen * weights, slope[:, :, None] * slope[:, None], 1)
        scores = (self._yields * weights) @ slope
        factors = np.linalg.solve(information + 1e-4 * np.eye(N_LATENT), scores[..., None])[..., 0]
        return factors, self._is_seen * (self._yields - factors @ slope.T)

    def _estimate(self, kappa: float, weights: np.ndarray) -> np.ndarray:
        factors, errors = self._cross_sections(kappa, weights)
        is_determined = self._is_seen.sum(axis=1, keepdims=True) >= N_LATENT
        states = np.column_stack([np.where(is_determined, factors, np.nan), self._macro])
        pairs = np.column_stack([states[:-1], states[1:]])
        before, after = np.split(pairs[~np.isnan(pairs).any(axis=1)], 2, axis=1)
        persistence = np.clip(np.sum(before * after, axis=0) / np.sum(before**2, axis=0), 0.3, 0.985)
        shocks = after - persistence * before
        variances = np.sum(errors**2, axis=0) / np.maximum(self._is_seen.sum(axis=0), 1)
        params = {
            "transition": np.diag(persistence),
            "kappa": np.array(kappa),
            "lambda0": np.zeros(N_LATENT),
            "shock_sd": shocks.std(axis=0),
            "shock_corr": 0.9 * np.corrcoef(shocks.T) + 0.1 * np.eye(self._layout.size),
            "sigma_e": np.sqrt(variances + _SMALL_ERROR**2),
        }
        return coordinates.from_params(params, self._layout)
