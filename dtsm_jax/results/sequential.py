"""A posterior that learns date by date, and remembers what it believed at each."""

import os
import warnings
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from dtsm_jax.analysis import moments
from dtsm_jax.analysis.bands import BAND, weighted_band
from dtsm_jax.analysis.draws import Draws
from dtsm_jax.analysis.rates import rates_of
from dtsm_jax.core.learning import Cloud, Learner
from dtsm_jax.core.model import Model, learner_of, with_constants
from dtsm_jax.data.appending import appended, appended_surveys
from dtsm_jax.data.maturities import Maturity, describe, is_several, to_months_list
from dtsm_jax.data.panel import YieldPanel, format_date
from dtsm_jax.data.surveys import read_surveys
from dtsm_jax.inference import ibis
from dtsm_jax.inference.chains import progress_bar
from dtsm_jax.inference.weights import Evidence
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.sample import RunSettings
from dtsm_jax.storage import datasets, files, models
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.threads import one_blas_thread

Watcher = Callable[[Draws, np.ndarray], None]
"""Sees the particles and their weights at each date. `Draws.model` stays the same object until they move."""

_PROGRESS = ["log_predictive", "log_evidence", "ess", "n_moves", "log_evidence_se"]
_ERRORS = ["log_evidence_se", "measurement_se"]
"""The evidence's standard error, and the part of it that dates from the last move. NaN where unknown."""


class Sequential:
    """The state of sequential estimation. Get one from `sequential` or `load`. It never changes.

    Every table is by date, from the last training date on, and uses only the data up to that date.

    Attributes:
        model: The model with all data so far, and with the training window's W and prior variances.
        settings: The arguments of `sequential`.
    """

    def __init__(
        self, model: Model, particles: ibis.Particles, record: xr.Dataset, settings: RunSettings
    ) -> None:
        self.model, self.settings = model, settings
        self._particles, self._record = particles, record

    @property
    def history(self) -> pd.DataFrame:
        """By date: the `log_predictive` density, the cumulative `log_evidence`, the `ess` and `n_moves`.

        The first row's density is that of the whole training window. `log_evidence_se` is the evidence's
        Monte Carlo error. A state that was saved without it has NaN there until its particles next move.
        """
        return self._record[_PROGRESS].to_dataframe()

    def inclusion_probabilities(self) -> pd.DataFrame:
        """Return the probability that each risk price is free, with the elements across."""
        return self._record["inclusion"].to_pandas()

    def parameters(self) -> pd.DataFrame:
        """Return the band of each parameter, under names like `lambda1[level, slope]`."""
        return self._bands("parameters", self._record["parameter"].to_numpy().tolist())

    def persistence(self) -> pd.DataFrame:
        """Return the band of the largest eigenvalue of the P dynamics."""
        return self._record["persistence"].to_pandas().rename_axis(columns=None)

    def term_premium(self, maturity: Maturity | Iterable[Maturity] | None = None) -> pd.DataFrame:
        """Return each date's term premium as it was estimated on that date, at one of the model's maturities.

        By default that is ten years, or the longest if the model has no such maturity.
        """
        own = self.model.maturities
        months = to_months_list(recorded_headline(self.model) if maturity is None else maturity)
        if not set(months) <= set(own):
            raise InputError(f"Term premia were recorded at {describe(own)} only. Choose one of those.")
        table = self._bands("term_premium", months)
        return table if maturity is not None and is_several(maturity) else table[months[0]]

    def update(
        self,
        panel: YieldPanel | pd.DataFrame,
        progress: bool = True,
        *,
        surveys: object = None,
        macro: object = None,
        lower_bound: object = None,
    ) -> "Sequential":
        """Return the state after the panel's new dates, or this state if there are none.

        The panel may repeat the past, but must not revise it. An unfinished last period is left for later.
        `surveys` may repeat it too. A new row counts from its `available` date, or else from the next date.
        A model with `macro` series needs their new values, and leaves for later the dates that lack them.
        Past values stay as they were first seen. A `lower_bound` that is given holds for the new dates alone.
        """
        longer, last = appended(self.model.panel, self.model.spec.as_panel(panel)), self.model.panel.dates[-1]
        later = {"surveys": surveys, "macro": macro, "lower_bound": lower_bound}
        known, later = (
            self.model.arguments(),
            {name: each for name, each in later.items() if each is not None},
        )
        for name in later:
            if known.get(name) is None:
                raise InputError(f"This state was started without {name}. Start a new one to use that.")
        if surveys is not None:
            later["surveys"] = appended_surveys(known["surveys"], read_surveys(surveys), last)
        if later and len(longer) == len(self.model.panel):
            warnings.warn(
                f"With no new date the state is unchanged. Pass {' and '.join(later)} again next time.",
                stacklevel=2,
            )
        return self._learn(longer, progress, None, **self.model.spec.continued(later))

    def to_fit(self) -> Fit:
        """Return the latest posterior as a `Fit`: the particles resampled, moved and cut into four chains."""
        rng = np.random.default_rng([self.settings["seed"], len(self.model.panel), 1])
        params = (
            _learner(self.model, self.settings)
            .rejuvenate(self._particles, len(self.model.panel) - 1, rng)
            .values.params
        )
        draws = self.settings["particles"] // 4
        chains = {
            name: params[name][: 4 * draws].reshape(4, draws, *params[name].shape[1:])
            for name in self.model.spec.labels()[0]
        }
        posterior = datasets.labelled(chains, self.model)
        settings = RunSettings(sampler="sequential", chains=4, draws=draws) | self.settings
        facts = self.history[["log_evidence", "log_evidence_se"]].iloc[-1].dropna().to_dict()
        return Fit(self.model, posterior, posterior[["chain", "draw"]], settings, facts)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file for `load`. If that fails, an older file stays intact."""
        groups, model = models.take_apart(self.model)
        arrays = self._particles.values.params | {"log_weight": self._particles.log_weights}
        dims = {**self.model.spec.labels()[0], "gamma": ("element",), "log_weight": ()}
        particles = xr.Dataset({name: (("particle", *dims[name]), values) for name, values in arrays.items()})
        groups |= {"particles": particles, "record": self._record}
        files.write(path, files.Stored("sequential", groups, {"model": model, "settings": self.settings}))

    def __repr__(self) -> str:
        last = format_date(self.model.panel.dates[-1], self.model.panel.frequency)
        return f"<Sequential {self.model.describe()}; {self.settings['particles']:,} particles, up to {last}>"

    def _learn(
        self, panel: YieldPanel, progress: bool, watch: Watcher | None = None, **later: object
    ) -> "Sequential":
        """Return the state after the further rows of a panel that continues the model's."""
        if len(panel) == len(self.model.panel):
            return self
        model = with_constants(self.model, panel=panel, **later)
        if len(panel := model.panel) == len(self.model.panel):
            warnings.warn(f"The state is unchanged. {model.panel.doubts[-1]}", stacklevel=3)
            return self
        learner, particles, rows = (
            _learner(model, self.settings),
            self._particles,
            range(len(self.model.panel), len(panel)),
        )
        evidence = Evidence(*(float(self._record[name][-1]) for name in ("log_evidence", "measurement_se")))
        recorder = _Recorder(model, learner, self.settings["prob"], evidence, watch)
        with one_blas_thread(), progress_bar("Learning", len(rows), progress) as bar:
            for row in rows:
                particles, step, measured = learner.step(particles, row, self.settings["seed"])
                recorder.add(row, particles, step, measured)
                bar.update()
        for doubt in learner.doubts(particles):
            warnings.warn(doubt, ConvergenceWarning, stacklevel=3)
        return Sequential(
            model, particles, xr.concat([self._record, recorder.dataset()], "date"), self.settings
        )

    def _bands(self, name: str, keys: list) -> pd.DataFrame:
        bands = self._record[name]
        dim = bands.dims[1]
        return pd.concat({key: bands.sel({dim: key}).to_pandas() for key in keys}, axis=1, names=[dim, None])


def learn(
    trained: Model, panel: YieldPanel, settings: RunSettings, progress: bool, watch: Watcher | None
) -> Sequential:
    """Return the state after a training window, and then the further rows of a panel that continues it."""
    model = with_constants(trained, panel=trained.panel)
    learner = _learner(model, settings)
    with one_blas_thread():
        particles, evidence = learner.start(settings["particles"], settings["seed"], progress)
    recorder = _Recorder(model, learner, settings["prob"], Evidence(0.0, 0.0), watch)
    recorder.add(len(model.panel) - 1, particles, ibis.Step(evidence.value, 1), evidence)
    return Sequential(model, particles, recorder.dataset(), settings)._learn(panel, progress, watch)


def restored_state(stored: files.Stored) -> Sequential:
    """Undo `Sequential.save`."""
    model, settings = (
        models.put_together(stored.groups, stored.metadata["model"]),
        stored.metadata["settings"],
    )
    params = {str(name): values.to_numpy() for name, values in stored.groups["particles"].items()}
    log_weights = params.pop("log_weight")
    particles = ibis.Particles(_learner(model, settings).cloud(params), log_weights)
    record = stored.groups["record"]
    unknown = xr.full_like(record["log_evidence"], np.nan)
    record = record.assign({name: unknown for name in _ERRORS if name not in record})
    return Sequential(
        model, particles, record.assign_coords(date=record.indexes["date"].as_unit("us")), settings
    )


def recorded_headline(model: Model) -> float:
    """Return ten years, or the model's longest maturity if it has no such yield."""
    return 120 if 120 in model.maturities else model.maturities[-1]


def _learner(model: Model, settings: RunSettings) -> Learner:
    if (learner := learner_of(model, settings["spike"])) is None:
        raise InputError(
            f"{model.name} has no particle step, as dtsm.JSZ has. Fit it again on new data, or use backtest, "
            "which does that."
        )
    return learner


class _Recorder:
    """Summarises the particles at each date. What depends on their values alone is kept until they move."""

    def __init__(
        self, model: Model, learner: Learner, prob: float, evidence: Evidence, watch: Watcher | None
    ) -> None:
        self._model, self._prob, self._evidence, self._watch = model, prob, evidence, watch
        self._learner, self._rows = learner, list[dict[str, object]]()
        self._cloud: Cloud | None = None

    def add(self, row: int, particles: ibis.Particles, step: ibis.Step, measured: Evidence | None) -> None:
        cloud, weights, model = particles.values, np.exp(particles.log_weights), self._model
        factors, dates, _, bounds = self._learner.today(cloud, row)
        draws = Draws(
            cloud.model, factors, dates, model.factor_names, model.spec.months_per_period, bounds=bounds
        )
        if cloud is not self._cloud:
            self._cloud, self._named = cloud, self._learner.scalars(cloud.params)
            self._scalars = np.column_stack(
                [*self._named.values(), moments.largest_root(cloud.model.p.transition)]
            )
            self._premium = rates_of(draws, 0, model.maturities)
        premium = self._premium.at("term_premium", draws)[:, 0]
        bands = weighted_band(self._scalars, weights, self._prob)
        log_predictive = self._update_evidence(step, measured)
        since_move = ibis.reweighting_error(particles.log_weights, self._scalars[:, 0])
        self._rows.append(
            {
                "date": dates[0],
                "log_predictive": log_predictive,
                "log_evidence": self._evidence.value,
                "log_evidence_se": np.hypot(self._evidence.standard_error, since_move),
                "measurement_se": self._evidence.standard_error,
                "ess": particles.effective_size,
                "n_moves": step.n_moves,
                "inclusion": np.minimum(np.einsum("p,pe->e", weights, cloud.params["gamma"]), 1),
                "parameters": bands[:-1],
                "persistence": bands[-1],
                "term_premium": weighted_band(premium, weights, self._prob),
            }
        )
        if self._watch:
            self._watch(draws, weights)

    def _update_evidence(self, step: ibis.Step, measured: Evidence | None) -> float:
        """Carry the evidence on by one date, or take its new measurement. Return the date's log density."""
        before = self._evidence
        self._evidence = measured or before._replace(value=before.value + step.log_predictive)
        # An earlier evidence of unknown error may be far off, and its correction is no part of this date.
        if measured is None or np.isnan(before.standard_error):
            return step.log_predictive
        return measured.value - before.value

    def dataset(self) -> xr.Dataset:
        dims = dict.fromkeys(_PROGRESS + _ERRORS, ()) | {
            "inclusion": ("element",),
            "parameters": ("parameter", "band"),
            "persistence": ("band",),
            "term_premium": ("maturity", "band"),
        }
        coords = {
            "date": pd.DatetimeIndex([row["date"] for row in self._rows]).as_unit("us"),
            "element": np.arange(1, len(self._model.spec.models.is_open) + 1),
            "parameter": list(self._named),
            "maturity": self._model.maturities,
            "band": BAND,
        }
        return xr.Dataset(
            {name: (("date", *each), [row[name] for row in self._rows]) for name, each in dims.items()},
            coords,
        )
