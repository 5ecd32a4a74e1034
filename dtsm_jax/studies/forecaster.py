"""The predictive distribution of excess returns at one origin after another."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dtsm_jax.analysis import moments, returns
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import rates_of
from dtsm_jax.analysis.returns import Trade
from dtsm_jax.inference import ibis

_SMOOTHED_SHARE = 0.3


class _Sales(NamedTuple):
    """What each particle says of each trade, by trade and particle."""

    legs: np.ndarray
    """The three yields as expected at purchase, on a last axis."""
    centres: np.ndarray
    sds: np.ndarray
    """With `centres`, a normal distribution for the yield at sale."""


_Seller = Callable[[Draws, np.random.Generator], _Sales]


class Forecaster:
    """Each particle gives a normal return, so the predictive mean and density are sums over particles."""

    def __init__(self, trades: list[Trade], outcomes: np.ndarray, seed: int) -> None:
        self._trades, self._outcomes, self._seed = trades, outcomes, seed
        self._model: object = None
        self.rows: list[dict[str, np.ndarray]] = []

    def add(self, draws: Draws, weights: np.ndarray) -> None:
        """Forecast from one more origin."""
        if draws.model is not self._model:
            self._model = draws.model
            self._sell = (_gaussian if draws.bounds is None else _bounded)(draws, self._trades)
        rng, half = np.random.default_rng([self._seed, len(self.rows), 2]), len(weights) // 2
        legs, centres, spreads = self._sell(draws, rng)

        def at_sale(yields: np.ndarray) -> np.ndarray:
            each = zip(self._trades, legs, yields, strict=True)
            return np.stack([trade.excess_return(own[:, 0], sold, own[:, 2]) for trade, own, sold in each])

        mean, means = at_sale(legs[..., 1]) @ weights, at_sale(centres)
        sds = np.array([[trade.maturity / trade.horizon - 1] for trade in self._trades]) * spreads
        scores = (self._outcomes[len(self.rows), :, None] - means) / sds

        # Each chosen particle serves a shock and its opposite, so that the draws' mean has almost no noise.
        with np.errstate(divide="ignore"):
            chosen = np.tile(ibis.resample(np.log(weights), rng)[: 2 * half : 2], 2)
        shocks = rng.permutation(special.ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half)))
        most = at_sale(np.full_like(centres, -np.inf if draws.bounds is None else draws.bounds[0]))
        self.rows.append(
            {
                "mean": mean,
                "sd": np.sqrt(((means - mean[:, None]) ** 2 + sds**2) @ weights),
                "log_density": special.logsumexp(-(scores**2) / 2, axis=1, b=weights / sds)
                - np.log(2 * np.pi) / 2,
                "yield_forecast": legs[..., 1] @ weights,
                "draws": np.minimum(
                    means[:, chosen] + sds[:, chosen] * np.r_[shocks, -shocks], most[:, chosen]
                ),
            }
        )


def _gaussian(draws: Draws, trades: list[Trade]) -> _Seller:
    expected = returns.expected_legs(draws, trades)
    sds = np.sqrt([variance for _, variance in expected])

    def sell(today: Draws, rng: np.random.Generator) -> _Sales:
        legs = np.array(
            [rates.intercept + moments.times(rates.slope, today.factors[:, 0]) for rates, _ in expected]
        )
        return _Sales(legs, legs[..., 1], sds)

    return sell


def _bounded(draws: Draws, trades: list[Trade]) -> _Seller:
    """Under a bound a yield is not normal. So most of each shock is drawn, and the rest linearised."""
    rates, size = (
        rates_of(draws, 0, [months for trade in trades for months in trade.legs]),
        len(draws.factor_names),
    )
    horizons = np.array([trade.horizon for trade in trades])
    laws = {horizon: moments.ahead(draws.model, int(draws.steps(horizon))) for horizon in np.unique(horizons)}

    def sell(today: Draws, rng: np.random.Generator) -> _Sales:
        legs = rates.at("fitted", today).reshape(len(today), -1, 3).swapaxes(0, 1).copy()
        centres, sds = np.empty((2, *legs.shape[:2]))
        for horizon, law in laws.items():
            (own,), root = np.nonzero(horizons == horizon), np.linalg.cholesky(law.covariance)
            sold, mean = rates.some(3 * own + 1), law.mean(today.factors[:, 0])[:, None]
            legs[own, :, 1] = sold.at("fitted", today.moved(mean), law.covariance)[:, 0].T
            drawn = mean + np.sqrt(1 - _SMOOTHED_SHARE**2) * rng.standard_normal(mean.shape) @ root.mT
            around = drawn + _SMOOTHED_SHARE * np.eye(size + 1, size, -1) @ root.mT
            values = sold.at("fitted", today.moved(around), _SMOOTHED_SHARE**2 * law.covariance)
            centres[own], sds[own] = values[:, 0].T, np.linalg.norm(values[:, 1:] - values[:, :1], axis=1).T
        return _Sales(legs, centres, np.maximum(sds, 1e-6))

    return sell
