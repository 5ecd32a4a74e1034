"""Learn date by date without a particle step: fit again at intervals, and filter the factors between."""

import warnings
from collections.abc import Iterator

import numpy as np

from dtsm_jax.analysis.draws import Draws
from dtsm_jax.core.model import Model
from dtsm_jax.core.spec import Params
from dtsm_jax.data.panel import YieldPanel
from dtsm_jax.estimation.fitting import fit_quietly
from dtsm_jax.inference.chains import Settings, progress_bar
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.results.sequential import Watcher
from dtsm_jax.support.batching import take
from dtsm_jax.support.errors import ConvergenceWarning

_CHAINS, _FEWEST_DRAWS = 4, 2500


def refit(model: Model, origins: range, settings: RunSettings, progress: bool, watch: Watcher) -> list[str]:
    """Show `watch` equally weighted draws at each origin, and return a note on any fits in doubt.

    Each fit is of a model that was built anew on the dates up to its origin, so it can know no later one.
    """
    panel, count, doubtful = model.panel, settings["particles"], []
    every = round(settings["refit_every"] / model.spec.months_per_period)
    with progress_bar("Refitting", len(origins[::every]), progress) as bar:
        for first in origins[::every]:
            known = model.replace(panel=panel.with_frame(panel.to_frame().iloc[: first + 1]))
            seed = int(np.random.default_rng([settings["seed"], first]).integers(2**62))
            fit = fit_quietly(known, "auto", Settings(_CHAINS, max(count, _FEWEST_DRAWS), None, seed, False))
            doubtful += [f"{panel.dates[first]:%Y-%m}"] * (not fit.converged)

            params = take(fit.record.params, np.arange(count) * len(fit.record.params["sigma_e"]) // count)
            for today in _days(known, params, panel, range(first, min(first + every, origins.stop))):
                watch(today, np.full(count, 1 / count))
            bar.update()
    notes = [f"The fits up to {', '.join(doubtful)} have not converged."] * bool(doubtful)
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)
    return notes


def _days(model: Model, params: Params, panel: YieldPanel, rows: range) -> Iterator[Draws]:
    """Yield the draws with each row's factors in turn."""
    spec, count, dynamics = model.spec, len(params["sigma_e"]), model.spec.affine_models(params)

    def filtered(data: YieldPanel) -> Draws:
        factors, dates, kept, bounds = spec.filtered(params, data)
        draws = Draws(
            take(dynamics, kept), factors, dates, model.factor_names, spec.months_per_period, bounds=bounds
        )
        return draws.subset(np.resize(np.arange(len(draws)), count))

    if (
        spec.has_bound
    ):  # A draw that cannot price some date is left out, and later dates must have no say in that.
        frame = panel.to_frame()
        return (filtered(panel.with_frame(frame.iloc[rows.start : row + 1])).on_last_date() for row in rows)
    whole = filtered(panel)
    return (whole.on(slice(row, row + 1)) for row in rows)
