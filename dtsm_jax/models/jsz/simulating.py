"""Draw new data from a JSZ model."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.linalg import solve_discrete_lyapunov

from dtsm_jax.affine.bonds import AffineModel
from dtsm_jax.core import samples
from dtsm_jax.core.spec import Params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.models.jsz import densities, observations
from dtsm_jax.models.jsz.anchoring import History
from dtsm_jax.models.jsz.bound.levels import Bound
from dtsm_jax.models.jsz.likelihood import Moments
from dtsm_jax.models.jsz.observations import Observed
from dtsm_jax.support.batching import take
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.precision import in_float64, to_numpy


class Drawn(NamedTuple):
    """Simulated data. The macro series are demeaned, and dated as they enter the state."""

    panel: YieldPanel
    macro: np.ndarray
    bound: np.ndarray
    surveys: pd.DataFrame | None


@in_float64
def drawn(
    history: History,
    moments: Moments,
    bound: Bound | None,
    like: YieldPanel,
    params: Params,
    n_dates: int,
    seed: int,
    first: np.ndarray | None,
) -> Drawn:
    """Return data whose first portfolios and macro series are `first`, or stationary if that is None."""
    observer, model = history.observer, to_numpy(densities.affine_model(params, moments))
    dates = samples.simulated_panel(np.zeros((n_dates, len(like.maturities))), like, "JSZ").dates
    levels = bound.on(dates) if bound else np.full(n_dates, -np.inf)
    state = _stationary_state(model, np.random.default_rng(seed)) if first is None else None
    if state is None:
        start, size = take(history.data, slice(1)), len(observer.weights)
        if first is not None:
            start = Observed(
                np.linalg.lstsq(observer.weights, first[:size])[0][None], first[None, size:], levels[:1]
            )
        state = np.asarray(observations.states(observer, model, start))[0]
    data = to_numpy(
        observations.simulate(observer, jax.random.key(seed), model, params["sigma_e"], state, levels)
    )
    if np.isnan(state).any():
        raise InputError(
            "No shadow rate gives the first date's factors under the lower bound. Change initial."
        )
    if not np.isfinite(data.yields).all():
        raise InputError("The simulated yields overflow, because the dynamics are explosive. Check lambda1.")
    surveys = None
    if history.surveys:
        states = np.asarray(observations.states(observer, model, data))
        surveys = history.surveys.simulated(take(model, None), states, np.random.default_rng([seed, 1]))
    return Drawn(
        samples.simulated_panel(np.asarray(data.yields), like, "JSZ"), np.asarray(data.macro), levels, surveys
    )


def _stationary_state(model: AffineModel, rng: np.random.Generator) -> np.ndarray | None:
    intercept, transition = model.p
    if not np.isfinite(transition).all() or np.abs(np.linalg.eigvals(transition)).max() > 1 - 1e-9:
        return None
    covariance = solve_discrete_lyapunov(transition, model.sigma @ model.sigma.T)
    mean = np.linalg.solve(np.eye(len(intercept)) - transition, intercept)
    return rng.multivariate_normal(mean, covariance, check_valid="ignore")
