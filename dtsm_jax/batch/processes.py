"""Other Python processes that fit a batch's jobs. Part of a fit holds Python's lock, which limits threads."""

import contextlib
import functools
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from multiprocessing.connection import Connection, wait
from typing import TYPE_CHECKING

from tqdm import tqdm

from dtsm_jax.batch.jobs import Group, Outcome, fit_group
from dtsm_jax.support.devices import Device

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

_IDLE_SECONDS = 60
"""How long a process keeps its compiled code for the next batch."""


class Process:
    """A process that starts when it is needed, and again if it has died."""

    def __init__(self, core: int | None, prepare: Callable[[], object] | None) -> None:
        self._lifeline, self._held_end = multiprocessing.Pipe(duplex=False)
        self._start = (self._lifeline, core, prepare)
        self._lock, self._is_killed = threading.Lock(), False
        self._executor = self._new_executor()

    def fit(self, device: Device, group: Group, has_rows: bool) -> list[Outcome]:
        """Return a group's outcomes, or raise `BrokenExecutor` if the process dies over them."""
        with self._lock:
            if self._is_killed:
                raise CancelledError
            try:
                future = self._executor.submit(_fit, device, group, has_rows)
            except BrokenExecutor:
                self._executor.shutdown(kill_workers=True)
                self._executor = self._new_executor()
                future = self._executor.submit(_fit, device, group, has_rows)
        return future.result()

    def kill(self) -> None:
        """End it for good."""
        with self._lock:
            self._is_killed = True
            self._executor.shutdown(kill_workers=True)
            self._lifeline.close()
            self._held_end.close()

    def _new_executor(self) -> "ProcessPoolExecutor":
        from loky import ProcessPoolExecutor  # Unlike the standard one, it needs no guard in users' scripts.

        return ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, initializer=_start, initargs=self._start)


_spare: dict[tuple[int, int | None], Process] = {}
"""Idle processes, by their place in a pool and their core."""


@contextlib.contextmanager
def borrowed(count: int, prepare: Callable[[], object] | None = None) -> Iterator[list[Process]]:
    """Yield processes. They serve later batches too, unless they were prepared for this one or it fails.

    If there is one for each core, each keeps to its own, so that its threads never wait on a busy one.
    """
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    spare, is_finished = _spare if prepare is None else {}, False
    keys = [(place, cores[place] if count == len(cores) else None) for place in range(count)]
    idle = [spare.pop(key, None) for key in keys]
    processes = [each or Process(core, prepare) for each, (_, core) in zip(idle, keys, strict=True)]
    try:
        yield processes
        is_finished = True
    finally:
        for key, process in zip(keys, processes, strict=True):
            if not (is_finished and spare is _spare and spare.setdefault(key, process) is process):
                process.kill()


def _start(lifeline: Connection, core: int | None, prepare: Callable[[], object] | None) -> None:
    """Leave Ctrl-C to the calling process, and do not outlive it."""
    if core is not None:
        os.sched_setaffinity(0, {core})
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed process would leak.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, args=(lifeline, os.getppid()), daemon=True).start()
    if prepare:
        prepare()


def _end_with_parent(lifeline: Connection, parent: int) -> None:
    """Exit once the parent has died, which closes its end of the lifeline on every system.

    A fork of the parent would hold that end open. But systems that can fork also give an orphan a new parent.
    """
    while not wait([lifeline], timeout=1) and os.getppid() == parent:
        pass
    os._exit(1)


def _fit(device: Device, group: Group, has_rows: bool) -> list[Outcome]:
    outcomes = fit_group(device, group, has_rows)
    _settle()
    return outcomes


@functools.cache
def _settle() -> None:
    """Hide the imports and the compiled code from the collector, which loky may run every second."""
    gc.collect()
    gc.freeze()
