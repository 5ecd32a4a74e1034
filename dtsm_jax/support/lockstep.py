"""Run several fits' compiled calls as one."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

import jax

from dtsm_jax.support.compiled import kind_of
from dtsm_jax.support.devices import is_accelerator
from dtsm_jax.support.threads import serially
from dtsm_jax.support.transfers import call_each

Result = TypeVar("Result")

_local = threading.local()


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a compiled function, together with the other members of this thread's group if it has one."""
    if (group := getattr(_local, "group", None)) is not None:
        return group.call(function, arguments)
    return call_each(function, [arguments], 1)[0] if is_accelerator() else function(*arguments)


def group_width() -> int:
    """Return how many fits share the device with this thread's, itself included."""
    return group.width if (group := getattr(_local, "group", None)) else 1


def in_lockstep(tasks: Sequence[Callable[[], Result]], width: int) -> list[Future]:
    """Run up to `width` tasks, with their like calls stacked into one `vmap` of that width.

    A fit is Python between compiled calls. So each task gets a thread, which waits at every `call` until all
    unfinished tasks have reached one. The width is fixed, so no result depends on which tasks share a group.
    """
    group, futures = _Group(len(tasks), width), [Future[Result]() for _ in tasks]

    def run(task: Callable[[], Result], future: Future) -> None:
        _local.group = group
        try:
            with serially():
                future.set_result(task())
        except BaseException as error:
            future.set_exception(error)
        finally:
            group.leave()

    threads = [threading.Thread(target=run, args=pair) for pair in zip(tasks, futures, strict=True)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return futures


class _Group:
    def __init__(self, n_members: int, width: int) -> None:
        self._n_members, self.width, self._lock = n_members, width, threading.Lock()
        self._waiting: dict[tuple, list[tuple[tuple, Future]]] = {}
        self._ranks: dict[tuple, int] = {}

    def call(self, function: Callable[..., Result], arguments: tuple) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, tuple(map(kind_of, leaves)), jax.default_device.value
        with self._lock:
            self._ranks.setdefault(key, len(self._ranks))
            self._waiting.setdefault(key, []).append((arguments, future := Future[Result]()))
            self._serve()
        return future.result()

    def leave(self) -> None:
        with self._lock:
            self._n_members -= 1
            self._serve()

    def _serve(self) -> None:
        """Once all are waiting, serve the kind of call that came up first, so that those behind catch up."""
        if not self._waiting or sum(map(len, self._waiting.values())) < self._n_members:
            return
        key = min(self._waiting, key=self._ranks.__getitem__)
        arguments, futures = zip(*self._waiting.pop(key), strict=True)
        try:
            with jax.enable_x64(True), jax.default_device(key[-1]):
                results = call_each(key[0], arguments, self.width)
            for future, result in zip(futures, results, strict=True):
                future.set_result(result)
        except Exception as error:
            for future in futures:
                future.set_exception(error)
