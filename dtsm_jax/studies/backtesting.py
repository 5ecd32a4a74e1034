"""Forecast bond returns at every origin, with only what was known then."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import realised
from dtsm_jax.analysis.returns import Trade
from dtsm_jax.core.model import Model, learner_of
from dtsm_jax.data.appending import appended
from dtsm_jax.data.maturities import Maturity, label, to_months, to_months_list
from dtsm_jax.data.periods import Date
from dtsm_jax.estimation.learning import in_real_time, learning_settings, training_model
from dtsm_jax.results.backtest import Backtest
from dtsm_jax.results.sequential import learn
from dtsm_jax.studies.forecaster import Forecaster
from dtsm_jax.studies.refitting import refit
from dtsm_jax.support.checks import valid_seed
from dtsm_jax.support.errors import InputError

_FEWEST_RETURNS = 3


def backtest(
    model: Model,
    train_end: Date,
    horizons: Maturity | Iterable[Maturity] = (1, 6, 12),
    maturities: Maturity | Iterable[Maturity] = (24, 60, 120),
    seed: int = 0,
    progress: bool = True,
    *,
    particles: int = 2000,
    spike: str = "point",
    interpolate: bool = False,
    refit_every: Maturity | None = None,
) -> Backtest:
    """Learn sequentially, and forecast excess returns from the last training date on.

    Args:
        horizons: The holding periods, in months.
        maturities: The bonds' maturities at sale. The bond bought is longer by the horizon.
        interpolate: Realised returns need yields at the horizons and at both maturities, from the panel that
            the model was given. Interpolate those that it lacks.
        refit_every: Fit the model again after so many months, in place of learning at every date. That is
            the way for a model with no particle step, by default every 12. Factors are always up to date.

    See `sequential` for the rest.
    """
    model, cautions = in_real_time(model)
    if not model.spec.has_convexity:
        raise InputError(
            "A backtest scores the returns on bonds, and this model's data are not bonds' yields."
        )
    trained, held, sold = (
        training_model(model, train_end),
        sorted(to_months_list(horizons)),
        sorted(to_months_list(maturities)),
    )
    step, dates = (
        model.spec.months_per_period,
        model.panel.dates[: len(model.panel) - model.panel.is_unfinished],
    )
    interval = 12 if refit_every is None else to_months(refit_every)
    if odd := [months for months in (*held, *sold, interval) if months % step]:
        raise InputError(
            f"This model moves in steps of {label(step)}, so use a multiple of that, not {label(odd[0])}."
        )
    first = len(trained.panel) - 1
    if min(first + 1, len(dates) - first) - held[-1] // step < _FEWEST_RETURNS:
        raise InputError(
            f"Fewer than {_FEWEST_RETURNS} returns over {label(held[-1])} are completed before or after "
            "train_end. Move it, or shorten the horizons."
        )
    trades = [Trade(months + horizon, horizon) for horizon in held for months in sold]
    yields, notes = realised.needed_yields(model.full_panel.to_frame().loc[dates], trades, interpolate)
    if any(model.arguments()[name] is not None for name in trained.spec.constants()):
        notes.append(
            "The model brings its own W or prior variances. If they use later data, so do the forecasts."
        )
    known = pd.concat(
        {
            trade: pd.DataFrame(realised.history_of(trade, yields, round(trade.horizon / step)))
            for trade in trades
        },
        axis=1,
    ).iloc[first:]

    forecaster = Forecaster(trades, known.xs("realised", axis=1, level=-1).to_numpy(), valid_seed(seed))
    settings, state = learning_settings(trained, particles, seed, spike, 0.95), None
    if learner_of(trained, spike) and refit_every is None:
        state = learn(trained, appended(trained.panel, model.panel), settings, progress, forecaster.add)
    elif spike != "point":
        raise InputError("spike='ssvs' needs a particle step, and this backtest fits again at intervals.")
    else:
        settings["refit_every"] = interval
        notes += refit(model, range(first, len(dates)), settings, progress, forecaster.add)

    coords = {"origin": dates[first:].to_numpy(), "horizon": held, "maturity": sold}
    shape = [len(labels) for labels in coords.values()]
    values = {name: np.stack([row[name] for row in forecaster.rows]) for name in forecaster.rows[0]}
    draws = xr.DataArray(
        values.pop("draws").reshape(*shape, -1), coords, (*coords, "draw"), name="excess_return"
    )
    values |= {name: known.xs(name, axis=1, level=-1).to_numpy() for name in known.columns.unique(-1)}
    return Backtest(
        xr.Dataset({name: (tuple(coords), each.reshape(shape)) for name, each in values.items()}, coords),
        draws,
        state.model if state else model,
        settings,
        state,
        notes + cautions,
    )
