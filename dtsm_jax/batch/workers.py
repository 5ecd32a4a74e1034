"""Where a batch's jobs run: this machine's threads, processes or devices, or any executor."""

import concurrent.futures as futures
import contextlib
import functools
import queue
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from dtsm_jax.batch import processes
from dtsm_jax.batch.jobs import Group, Job, Outcome, fit_group, reason
from dtsm_jax.support.devices import Device, is_accelerator
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.threads import n_cores

_FEWEST_FOR_PROCESSES = 50
"""Fewer groups than this are done before new processes have compiled."""
_BYTES_PER_PROCESS = 0.8e9
_FEWEST_IN_FLIGHT = 32


@runtime_checkable
class Cluster(Protocol):
    """What a batch needs of a Dask client."""

    def get_executor(self, *, pure: bool) -> futures.Executor: ...
    def nthreads(self) -> dict[str, int]: ...


Executor = futures.Executor | Cluster


class Pool(NamedTuple):
    """Takes groups of jobs."""

    submit: Callable[[Group, bool], futures.Future]
    capacity: Callable[[], int]
    budget: float = np.inf
    """The bytes that all running jobs may take."""


def look_ahead() -> int:
    """Return how many groups `here` must know of to choose its workers."""
    return _FEWEST_FOR_PROCESSES if n_cores() > 1 else 1


def here(devices: list[jax.Device], n_groups: int, budget: float) -> contextlib.AbstractContextManager[Pool]:
    """Return a pool on this machine, for at least so many groups."""
    if is_accelerator(devices[0]) or len(devices) > 1:
        return _threads(devices, budget * len(devices), True)
    count = min(n_cores(), int(budget // _BYTES_PER_PROCESS))
    if count > 1 and n_groups >= _FEWEST_FOR_PROCESSES:
        return _processes(count, "cpu", budget)
    return _threads(devices * n_cores(), budget, n_groups >= n_cores())


def on(executor: Executor, device: Device) -> contextlib.AbstractContextManager[Pool]:
    """Return a pool on the user's executor."""
    task: Callable[..., list[Outcome]] = fit_group
    if isinstance(executor, Cluster):
        if not executor.nthreads():
            warnings.warn("The Dask cluster has no workers yet. The batch waits for them.", RuntimeWarning, 3)
        submit = functools.partial(executor.get_executor(pure=False).submit, task, device)
        return contextlib.nullcontext(
            Pool(submit, lambda: max(2 * sum(executor.nthreads().values()), _FEWEST_IN_FLIGHT))
        )
    if not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask client or an Executor, not a {type(executor).__name__}.")
    count, context = getattr(executor, "_max_workers", 0), getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":  # A forked copy of JAX hangs.
        initializer, arguments = vars(executor)["_initializer"], vars(executor)["_initargs"]
        prepare = initializer and functools.partial(initializer, *arguments)
        return _processes(count, device, np.inf, prepare)
    submit = functools.partial(executor.submit, task, device)
    return contextlib.nullcontext(Pool(submit, lambda: max(2 * count, _FEWEST_IN_FLIGHT)))


def drive(pool: Pool, groups: Iterable[Group], has_rows: bool, keep: Callable[[Job, Outcome], None]) -> None:
    """Keep the pool fed. If this is interrupted, what has finished is still kept.

    A group gets a second try if a worker's death breaks the pool under it.
    """
    running: dict[futures.Future, tuple[Group, bool]] = {}

    def start(group: Group, may_retry: bool) -> None:
        try:
            running[pool.submit(group, has_rows)] = group, may_retry
        except futures.BrokenExecutor as error:
            for job in group.jobs:
                keep(job, reason(error))

    def collect(timeout: float | None) -> None:
        for future in futures.wait(running, timeout, futures.FIRST_COMPLETED).done:
            group, may_retry = running[future]
            error = InputError("The job was cancelled.") if future.cancelled() else future.exception()
            if may_retry and isinstance(error, futures.BrokenExecutor):
                start(group, False)
            else:
                outcomes = [reason(error)] * len(group.jobs) if error else future.result()
                for job, outcome in zip(group.jobs, outcomes, strict=True):
                    keep(job, outcome)
            del running[future]

    def is_full(more: Group) -> bool:
        taken = sum(job.footprint for group, _ in (*running.values(), (more, None)) for job in group.jobs)
        return len(running) >= pool.capacity() or taken > pool.budget

    try:
        for group in groups:
            while running and is_full(group):
                collect(None)
            start(group, True)
            collect(0)
        while running:
            collect(None)
    finally:
        collect(0)
        for future in running:
            future.cancel()


@contextlib.contextmanager
def _threads(devices: list[jax.Device], budget: float, is_serial: bool) -> Iterator[Pool]:
    """Yield a pool with one thread for each entry of `devices`."""
    stop = threading.Event()

    def on_a_device(device: Device, group: Group, has_rows: bool) -> list[Outcome]:
        jobs = [job._replace(settings=job.settings._replace(stop=stop)) for job in group.jobs]
        return fit_group(device, group._replace(jobs=jobs), has_rows, is_serial)

    with futures.ThreadPoolExecutor(len(devices)) as threads:
        try:
            workers = [functools.partial(on_a_device, device) for device in devices]
            yield Pool(_to_a_free(workers, threads), lambda: len(devices) + 1, budget)
        finally:
            stop.set()


@contextlib.contextmanager
def _processes(
    count: int, device: Device, budget: float, prepare: Callable[[], object] | None = None
) -> Iterator[Pool]:
    """Yield a pool of processes. Each holds a second job, so that it never waits for this one."""
    with futures.ThreadPoolExecutor(2 * count) as threads, processes.borrowed(count, prepare) as others:
        workers = [functools.partial(process.fit, device) for process in 2 * others]
        yield Pool(_to_a_free(workers, threads), lambda: 2 * count + 1, budget)


def _to_a_free(workers: Iterable[Callable], threads: futures.Executor) -> Callable[..., futures.Future]:
    """Return a function that submits a group to whichever worker is free first."""
    free = queue.SimpleQueue[Callable]()
    for worker in workers:
        free.put(worker)

    def run(group: Group, has_rows: bool) -> list[Outcome]:
        worker = free.get()
        try:
            return worker(group, has_rows)
        finally:
            free.put(worker)

    return lambda *task: threads.submit(run, *task)
