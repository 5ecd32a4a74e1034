"""Out-of-sample forecasts of bond returns, and their scores."""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from dtsm_jax.affine.kalman import LOG_TWO_PI
from dtsm_jax.analysis import scores
from dtsm_jax.core.model import Model
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.results.sequential import Sequential
from dtsm_jax.support.checks import positive_number
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import in_threads

Bounds = Sequence[float] | None


class Backtest:
    """Forecasts that were each made with the data up to their origin. Get one from `backtest`.

    A maturity is the bond's at sale. Excess returns are log returns in percent per year.

    Attributes:
        draws: Predictive draws of excess returns, by origin, horizon, maturity and draw.
        forecasts: By origin, horizon and maturity: the predictive `mean` and `sd`, the `realised` return and
            its `log_density`, the historical `benchmark` and `benchmark_sd`, and the `safe_yield`. For the
            yield at sale, the `yield_forecast`, the `random_walk` and the `realised_yield`. An outcome that
            lies after the data is NaN.
        model: The model that was tested.
        settings: The arguments of `backtest` that tell how it learned.
        state: The sequential state on the last date, or None if the model was fitted again at intervals.
        notes: What was interpolated, and any fit that did not converge.
    """

    def __init__(
        self,
        forecasts: xr.Dataset,
        draws: xr.DataArray,
        model: Model,
        settings: RunSettings,
        state: Sequential | None,
        notes: Sequence[str],
    ) -> None:
        self.forecasts, self.draws, self.state, self.notes = forecasts, draws, state, tuple(notes)
        self.model, self.settings = model, settings
        self._weights: dict[tuple, xr.Dataset] = {}

    def scores(self, risk_aversion: float = 3, bounds: Bounds = None) -> pd.DataFrame:
        """Return the gains over the historical mean, by horizon and maturity. Positive is better.

        `r2` is the out-of-sample R², `log_score` the mean gain in log predictive density, and `cer` the
        certainty-equivalent return in percent per year. Each has a one-sided Diebold-Mariano p-value.

        Args:
            risk_aversion: Of the investor's power utility.
            bounds: The lowest and highest share of wealth in the bond, such as (0, 1).
        """
        shares = self._portfolios(risk_aversion, bounds)

        def score(cell: pd.DataFrame, horizon: float, overlap: int) -> dict[str, float]:
            ours, theirs = ((cell["realised"] - cell[name]).to_numpy() ** 2 for name in ("mean", "benchmark"))
            surprise = (cell["realised"] - cell["benchmark"]) / cell["benchmark_sd"]
            gains = (
                cell["log_density"] + np.log(cell["benchmark_sd"]) + (LOG_TWO_PI + surprise**2) / 2
            ).to_numpy()
            cer, cer_p_value = _economic_gain(cell, horizon, overlap, risk_aversion)
            return {
                "r2": 1 - ours.sum() / theirs.sum(),
                "log_score": gains.mean(),
                "cer": cer,
                "r2_p_value": scores.diebold_mariano(theirs - ours, overlap),
                "log_score_p_value": scores.diebold_mariano(gains, overlap),
                "cer_p_value": cer_p_value,
            }

        return self._by_cell(
            self.forecasts.assign(weight=shares["model"], benchmark_weight=shares["benchmark"]), score
        )

    def yield_scores(self) -> pd.DataFrame:
        """Return the yield forecasts' `rmse`, and a random walk's, with the R² and its p-value."""

        def score(cell: pd.DataFrame, horizon: float, overlap: int) -> dict[str, float]:
            ours, theirs = (
                (cell["realised_yield"] - cell[name]).to_numpy() ** 2
                for name in ("yield_forecast", "random_walk")
            )
            return {
                "rmse": math.sqrt(ours.mean()),
                "random_walk_rmse": math.sqrt(theirs.mean()),
                "r2": 1 - ours.sum() / theirs.sum(),
                "r2_p_value": scores.diebold_mariano(theirs - ours, overlap),
            }

        return self._by_cell(self.forecasts, score)

    def weights(self, risk_aversion: float = 3, bounds: Bounds = None) -> pd.DataFrame:
        """Return the `model`'s and the `benchmark`'s share in the bond, by horizon, maturity and origin."""
        return self._portfolios(risk_aversion, bounds).to_dataframe(["horizon", "maturity", "origin"])

    def __repr__(self) -> str:
        origins = self.forecasts.indexes["origin"]
        return f"<Backtest of {self.model.describe()}; origins {origins[0]:%Y-%m} to {origins[-1]:%Y-%m}>"

    def _by_cell(
        self, data: xr.Dataset, score: Callable[[pd.DataFrame, float, int], dict[str, float]]
    ) -> pd.DataFrame:
        rows, step = {}, self.model.spec.months_per_period
        for key, cell in data.to_dataframe().dropna().groupby(["horizon", "maturity"]):
            rows[key] = score(cell, key[0], round(key[0] / step)) | {"n_forecasts": len(cell)}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["horizon", "maturity"])

    def _portfolios(self, risk_aversion: float, bounds: Bounds) -> xr.Dataset:
        key = positive_number("risk_aversion", risk_aversion), checked_bounds(bounds)
        if key not in self._weights:
            count, years = self.draws.sizes["draw"], self.draws["horizon"].to_numpy()[:, None, None] / 1200
            normal = special.ndtri((np.arange(count) + 0.5) / count)
            draws, means, sds = (
                each.to_numpy()
                for each in (self.draws, self.forecasts["benchmark"], self.forecasts["benchmark_sd"])
            )

            def one_origin(row: int) -> np.ndarray:
                both = np.stack([draws[row], means[row, ..., None] + sds[row, ..., None] * normal])
                return scores.best_weights(np.expm1(both * years), *key)

            found, like = (
                np.stack(list(in_threads(one_origin, range(len(draws)))), axis=1),
                self.forecasts["mean"],
            )
            self._weights[key] = xr.Dataset(
                {"model": like.copy(data=found[0]), "benchmark": like.copy(data=found[1])}
            )
        return self._weights[key]


def checked_bounds(bounds: Iterable[float] | None) -> tuple[float, float]:
    """Return the bounds on the weight. They must allow a portfolio that cannot lose everything."""
    try:
        low, high = (-math.inf, math.inf) if bounds is None else map(float, bounds)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(bounds, pd.DataFrame) or not (low <= high and low <= 1 and high >= 0):
        raise InputError(
            f"bounds must be a lowest and a highest weight that reach into 0 to 1, not {bounds!r}."
        )
    return low, high


def _economic_gain(
    cell: pd.DataFrame, horizon: float, overlap: int, risk_aversion: float
) -> tuple[float, float]:
    """Return the annualised certainty-equivalent return over the benchmark's, and its p-value."""
    safe, gain = np.exp(cell["safe_yield"] * horizon / 1200), np.expm1(cell["realised"] * horizon / 1200)
    ours, theirs = ((safe * (1 + cell[name] * gain)).to_numpy() for name in ("weight", "benchmark_weight"))
    if min(ours.min(), theirs.min()) <= 0:
        loser, result = ("model's", (-100.0, 1.0)) if ours.min() <= 0 else ("benchmark's", (math.inf, 0.0))
        warnings.warn(
            f"The {loser} investor loses everything at horizon {horizon:g}, so cer is {result[0]:g}. Set "
            "bounds.",
            stacklevel=5,
        )
        return result
    ratio = scores.certainty_equivalent(ours, risk_aversion) / scores.certainty_equivalent(
        theirs, risk_aversion
    )
    gains = scores.utility(ours, risk_aversion) - scores.utility(theirs, risk_aversion)
    return 100 * (ratio ** (12 / horizon) - 1), scores.diebold_mariano(gains, overlap)
