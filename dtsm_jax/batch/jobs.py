"""The jobs of a batch, and how they are grouped and fitted."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from dtsm_jax.core.model import Model
from dtsm_jax.estimation.fitting import fit_quietly
from dtsm_jax.inference.chains import Settings
from dtsm_jax.inference.target import BATCH
from dtsm_jax.results.fit import Fit
from dtsm_jax.results.overview import overview
from dtsm_jax.support.devices import Device, find_devices
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.lockstep import in_lockstep
from dtsm_jax.support.threads import serially

_MOST_HELD_BACK = 256

Outcome = tuple[Fit, dict[str, object] | None] | str
"""A fit with its overview, or why there is none."""


class Job(NamedTuple):
    """One model to fit."""

    position: int
    key: str
    model: Model
    sampler: str
    settings: Settings

    @property
    def shape(self) -> tuple[str, int, int, int]:
        """The model, and the numbers of factors, maturities and dates that its compiled code is made for."""
        model = self.model
        n_dates = len(model.panel) * model.spec.has_latent_factors
        return model.name, len(model.factor_names), len(model.maturities), n_dates

    @property
    def footprint(self) -> float:
        """Roughly the bytes that it takes: its draws in a few copies, and one batch of the likelihood."""
        _, size, n_maturities, n_dates = self.shape
        n_values = self.settings.chains * self.settings.draws * (2 * size * (size + 2) + n_maturities)
        return 8 * (8 * n_values + BATCH * (5000 + 4 * n_dates * size))


class Group(NamedTuple):
    """Jobs of one shape, and the width of the `vmap` that runs them."""

    jobs: list[Job]
    width: int


def in_groups(jobs: Iterator[Job], widest: int, budget: float) -> Iterator[Group]:
    """Yield each group as soon as it is full. Only the default sampler's jobs share one."""
    waiting: dict[tuple, Group] = {}
    for job in jobs:
        width = int(np.clip(budget // job.footprint, 1, widest if job.sampler == "auto" else 1))
        (group := waiting.setdefault((job.shape, width), Group([], width))).jobs.append(job)
        if len(group.jobs) == width or sum(len(each.jobs) for each in waiting.values()) > _MOST_HELD_BACK:
            yield waiting.pop((job.shape, width))
    yield from waiting.values()


def fit_group(device: Device, group: Group, has_rows: bool, is_serial: bool = True) -> list[Outcome]:
    """Fit and check a group's jobs. This is all that a worker does."""

    def one(job: Job) -> Outcome:
        try:
            with serially(is_serial or group.width > 1), jax.default_device(find_devices(device)[0]):
                fit = fit_quietly(job.model, job.sampler, job.settings)
                _ = fit.converged
                return fit, overview(fit) if has_rows else None
        except Exception as error:
            return reason(error)

    if group.width == 1:
        return [one(job) for job in group.jobs]
    tasks = [functools.partial(one, job) for job in group.jobs]
    return [future.result() for future in in_lockstep(tasks, group.width)]


def reason(error: BaseException) -> str:
    """Return why a job failed, in words."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
