"""The analyses that suit AFNS alone: its mode, and what it predicts before the data and a period ahead."""

import operator
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from dtsm_jax.analysis import moments, rates
from dtsm_jax.analysis.bands import band_table, ordered
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.core.model import require_model
from dtsm_jax.core.spec import plain_params
from dtsm_jax.data.maturities import Maturity, to_months_list
from dtsm_jax.data.periods import Date, window
from dtsm_jax.estimation.fitting import as_fit, checked_settings
from dtsm_jax.inference import weights
from dtsm_jax.inference.chains import progress_bar
from dtsm_jax.models.afns import samplers
from dtsm_jax.models.afns.model import AFNS
from dtsm_jax.models.afns.spec import AFNSSpec
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.precision import in_float64

_LEAST_EFFECTIVE_SHARE = 0.3


def posterior_mode(model: AFNS) -> dict[str, np.ndarray | float]:
    """Return the parameters at which an AFNS model's posterior density is highest."""
    require_model(model, AFNS)
    return plain_params(model.spec.mode[2])


def prior_predictive(
    model: AFNS,
    maturities: Iterable[Maturity] | None = None,
    prob: float = 0.9,
    *,
    draws: int = 4000,
    seed: int = 0,
) -> pd.DataFrame:
    """Return the yields and term premia that the prior expects on a typical date, by `part` and `maturity`.

    This is Figure 1 of Chib and Kang (2016), but over draws of the parameters as well as of the stationary
    factors. The term premium includes convexity, as theirs does. Only δ comes from the data.
    """
    require_model(model, AFNS)
    months, models = (
        model.maturities if maturities is None else to_months_list(maturities),
        model.spec.affine_models(model.prior_draws(draws, seed)),
    )
    states = moments.long_run(models).draw(
        np.zeros(len(model.factor_names)), np.random.default_rng([seed, 1])
    )
    record = Draws(
        models, states[:, None], model.panel.dates[:1], model.factor_names, model.spec.months_per_period
    )
    split = rates.split_rates(record, 0, months, has_convexity=False)
    values = np.stack(
        [part.intercept + moments.times(part.slope, states) for part in (split.fitted, split.term_premium)],
        axis=1,
    )
    return band_table(
        values,
        ordered(pd.MultiIndex.from_product([["yield", "term_premium"], months], names=["part", "maturity"])),
        prob,
    )


@in_float64
def predictive_densities(
    model: AFNS, train_end: Date, *, draws: int = 2500, seed: int = 0, progress: bool = True
) -> pd.DataFrame:
    """Return the log density of each later date's yields, given only the data before it (their Table 7).

    The columns are the `log_density`, its running sum `cumulative`, and the `ess` of the weights behind it.
    The draws of a fit are reweighted by each new date, and are drawn again when they grow too uneven. δ, the
    macro series' means and their priors come from the training window. `draws` is for each of four chains.
    """
    require_model(model, AFNS)
    settings, dates = checked_settings(4, draws, None, seed, False), model.panel.dates
    first = int(window(None, train_end).holds(dates.to_numpy(), model.panel.frequency).sum())
    if not 0 < first < len(dates):
        raise InputError(
            f"train_end ({train_end}) must fall inside the data, which are {model.panel.describe()}."
        )
    trained = model.replace(panel=model.panel.with_frame(model.panel.to_frame().iloc[:first]))
    known = AFNSSpec(model.panel, model.spec.all_macro, model.spec.design.layout, trained.spec.prior, first)

    rows: list[tuple[float, float]] = []
    with progress_bar("Forecasting", len(dates) - first, progress) as bar:
        while (start := first + len(rows)) < len(dates):
            run = samplers.sample(known, settings._replace(seed=(seed + start) % 2**63), start)
            fit = as_fit(model, run, "auto", settings)
            if not fit.converged:
                words = f"In the fit up to {dates[start - 1]:%Y-%m}: {' '.join(fit.warnings)}"
                warnings.warn(words, ConvergenceWarning, stacklevel=3)
            densities = known.densities(fit.record.params, operator.itemgetter(np.s_[:, start:]))
            log_weights = np.zeros(len(densities))
            for everything, yields in densities.transpose(1, 2, 0):
                if (
                    ess := weights.effective_number(weights.relative(log_weights))
                ) < _LEAST_EFFECTIVE_SHARE * len(log_weights):
                    break
                rows.append((logsumexp(log_weights + yields) - logsumexp(log_weights), ess))
                log_weights += everything
                bar.update()
    table = pd.DataFrame(rows, dates[first:], ["log_density", "ess"])
    table.insert(1, "cumulative", table["log_density"].cumsum())
    return table
