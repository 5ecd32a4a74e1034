"""Spread work that releases Python's lock, such as NumPy's and XLA's, over the cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8

_local = threading.local()


class _Unlocked(functools.cached_property):
    """Python 3.11's cached property has one lock for all instances.

    That stalls threads, and deadlocks groups.
    """

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return (
            self if instance is None else vars(instance).setdefault(str(self.attrname), self.func(instance))
        )


if TYPE_CHECKING:
    from functools import cached_property as cached_property

    from threadpoolctl import ThreadpoolController
else:
    cached_property = _Unlocked


def n_cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def serially(is_serial: bool = True) -> Iterator[None]:
    """Keep this thread's work on this thread, because others keep the cores busy."""
    before, _local.is_serial = getattr(_local, "is_serial", False), is_serial
    try:
        yield
    finally:
        _local.is_serial = before


def has_spare_core() -> bool:
    """Return whether this thread may hand work to others."""
    return not getattr(_local, "is_serial", False) and n_cores() > 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> Generator[Result, None, None]:
    """Yield `function(item)` for each item, in order. An interruption cancels the work not yet started."""
    if not has_spare_core():
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(n_cores(), _MOST_THREADS))
    try:
        yield from pool.map(serially()(function), items)
    finally:
        pool.shutdown(cancel_futures=True)


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Return a context with single-threaded BLAS.

    The matrices here are small. BLAS's own threads would spin against ours, and would round differently on a
    machine with more of them.
    """
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  # It brings a BLAS of its own, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
