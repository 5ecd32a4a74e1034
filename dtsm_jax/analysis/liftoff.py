"""When the short rate will leave the lower bound."""

import numpy as np
import pandas as pd

from dtsm_jax.analysis import forecasts, moments
from dtsm_jax.analysis.draws import Draws


def liftoff(draws: Draws, threshold: float, horizon: float, prob: float, seed: int) -> pd.DataFrame:
    """Return, by date, the distribution of the months until the short rate is `threshold` above the bound.

    The shadow rate at each horizon is linear in today's factors, plus shocks that all dates share.
    """
    assert draws.bounds is not None
    index, n_steps = forecasts.enough_paths(len(draws)), int(draws.steps(horizon))
    model, rng = draws.subset(index).model, np.random.default_rng(seed)
    step, (intercept, slope) = moments.ahead(model, 1), map(np.asarray, model.short_rate)
    rest, slopes, state = [intercept], [slope], 0 * slope
    for _ in range(n_steps):
        state = step.mean(state) + moments.times(model.sigma, rng.standard_normal(state.shape))
        rest.append(intercept + np.sum(slope * state, axis=1))
        slopes.append(moments.times(step.transition.mT, slopes[-1]))
    shocked, loadings = np.stack(rest, axis=1), np.stack(slopes, axis=1)

    def one_date(row: int, level: float) -> list[float]:
        today = draws.factors[index, row]
        if (intercept + np.sum(slope * today, axis=1) > level).all():
            return [0.0] * 5
        is_above = shocked + moments.times(loadings, today) > level
        months = np.where(is_above.any(axis=1), is_above.argmax(axis=1) * draws.months_per_period, np.inf)
        ends = np.quantile(months, [0.5, (1 - prob) / 2, (1 + prob) / 2], method="inverted_cdf")
        return [np.minimum(months, horizon).mean(), *ends, np.isinf(months).mean()]

    rows = [one_date(row, bound + threshold) for row, bound in enumerate(draws.bounds)]
    return pd.DataFrame(rows, draws.dates, ["mean", "median", "lower", "upper", "beyond_horizon"])
