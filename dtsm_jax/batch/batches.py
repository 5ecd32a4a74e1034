"""Fit many models, and keep what finishes whatever happens to the rest."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

from dtsm_jax.batch import workers
from dtsm_jax.batch.fits import Fits
from dtsm_jax.batch.jobs import Job, Outcome, in_groups, reason
from dtsm_jax.core.model import Model, require_model
from dtsm_jax.estimation.fitting import checked_sampler, checked_settings
from dtsm_jax.estimation.shelf import Shelf, own_seed, storage_key
from dtsm_jax.inference.chains import Settings, progress_bar
from dtsm_jax.results.fit import Fit
from dtsm_jax.support.checks import positive_number, whole_number
from dtsm_jax.support.devices import Device, find_devices, is_accelerator
from dtsm_jax.support.errors import ConvergenceWarning, InputError
from dtsm_jax.support.threads import n_cores, one_blas_thread

if TYPE_CHECKING:
    from tqdm import tqdm

Entry = Model | Callable[[], Model]

_WIDEST_GROUP = 32


def fit_many(
    models: Iterable[Model | Callable[[], Model]],
    executor: workers.Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int = 0,
    *,
    sampler: str = "auto",
    chains: int = 4,
    draws: int = 5000,
    warmup: int | None = None,
    device: Device = None,
    memory_gb: float | None = None,
    group_size: int | None = None,
    progress: bool = True,
) -> Fits:
    """Return a fit of each model, in order. A job that fails is reported, and the others finish.

    A job's seed follows from `seed` and its own model, so its draws do not depend on its place or its worker.

    Args:
        models: Models, or functions that build one. They are taken as they are needed.
        executor: A Dask client or any `concurrent.futures.Executor`. By default, every core or device here.
        checkpoint: A folder that keeps each fit as it finishes. A rerun fits only what is missing or changed.
        device: Such as "gpu" for every GPU, or "gpu:1".
        memory_gb: About how much the running jobs may take on each device. By default 1 GB for each core, and
            at least 4.
        group_size: The most fits of one shape that run as one compiled `vmap`. By default 32 on an
            accelerator, and 1 on a CPU, where the vectorised draws of one fit already fill a core.

    See `fit` for the rest.
    """
    if isinstance(models, Model | str) or not isinstance(models, Iterable):
        raise InputError("Pass a list of models. For one model, use fit.")
    settings = checked_settings(chains, draws, warmup, seed, False)
    budget = 1e9 * positive_number("memory_gb", max(n_cores(), 4) if memory_gb is None else memory_gb)
    devices = find_devices(device) if executor is None else []
    is_cpu = not is_accelerator(devices[0]) if devices else str(device or "cpu").lower().startswith("cpu")
    usual = 1 if is_cpu else _WIDEST_GROUP
    widest = whole_number("group_size", usual if group_size is None else group_size, 1)
    shelf, total = (
        None if checkpoint is None else Shelf(checkpoint),
        getattr(models, "__len__", lambda: None)(),
    )

    with one_blas_thread(), progress_bar("Fitting", total, progress) as bar:
        ledger = _Ledger(shelf, bar)
        groups = in_groups(ledger.unfinished(models, sampler, settings), widest, budget)
        first = list(itertools.islice(groups, workers.look_ahead()))
        with (
            workers.here(devices, len(first), budget) if executor is None else workers.on(executor, device)
        ) as pool:
            workers.drive(pool, itertools.chain(first, groups), shelf is not None, ledger.keep)
    return ledger.close()


class _Ledger:
    """What has become of each job."""

    def __init__(self, shelf: Shelf | None, bar: "tqdm") -> None:
        self._shelf, self._bar, self._can_store = shelf, bar, True
        self._items: list[Fit | str | None] = []
        self._errors: dict[int, str] = {}
        self._doubtful: list[int] = []

    def unfinished(self, models: Iterable[Entry], sampler: str, settings: Settings) -> Iterator[Job]:
        """Yield the jobs that are neither bad nor stored."""
        for position, each in enumerate(_until_error(models)):
            self._items.append(None)
            try:
                if not self._can_store:
                    raise InputError("Not started, because an earlier fit could not be stored.")
                require_model(model := each() if callable(each) else each)
                own = settings._replace(seed=own_seed(model, settings.seed))
                checked_sampler(sampler, model)
                job = Job(position, storage_key(model, sampler, own), model, sampler, own)
                is_stored = self._shelf is not None and self._shelf.has(job.key)
                if self._shelf and is_stored:
                    self._done(position, job.key, bool(self._shelf.overview(job.key)["converged"]))
            except Exception as error:
                self._fail(position, reason(error))
            else:
                if not is_stored:
                    yield job

    def keep(self, job: Job, outcome: Outcome) -> None:
        """Store a fit. If that fails, hold it in memory and start no more jobs."""
        if isinstance(outcome, str):
            return self._fail(job.position, outcome)
        fit, row = outcome
        try:
            if self._shelf:
                self._shelf.put(job.key, fit, row)
        except Exception as error:
            self._errors[job.position], self._can_store = f"Fitted, but not stored. {reason(error)}", False
        is_stored = self._shelf is not None and job.position not in self._errors
        self._done(job.position, job.key if is_stored else fit, fit.converged)

    def close(self) -> Fits:
        """Warn of failures and doubts, and return the fits."""
        errors, doubtful = dict(sorted(self._errors.items())), self._doubtful
        if errors:
            words = f"{len(errors)} of {len(self._items)} jobs failed; see `errors`."
            warnings.warn(f"{words} Job {min(errors)}: {errors[min(errors)]}", stacklevel=3)
        if doubtful:
            words = f"{len(doubtful)} fits have not converged, first job {min(doubtful)}. See `table()`."
            warnings.warn(words, ConvergenceWarning, stacklevel=3)
        return Fits(self._items, errors, self._shelf)

    def _done(self, position: int, item: Fit | str, has_converged: bool) -> None:
        self._items[position] = item
        self._doubtful += [position] * (not has_converged)
        self._bar.update()

    def _fail(self, position: int, why: str) -> None:
        self._errors[position] = why
        self._bar.update()


def _until_error(models: Iterable[Entry]) -> Iterator[Entry]:
    """Yield the models. A generator that fails cannot go on, so its error becomes one last job."""
    try:
        yield from models
    except Exception as error:
        why = f"{reason(error)} That ended the generator. Let it yield functions that build the models."

        def fail() -> Model:
            raise InputError(why)

        yield fail
