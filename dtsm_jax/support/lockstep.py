"""Run several fits' compiled calls as one."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

import jax
import numpy as np

from dtsm_jax.support.threads import serially

Result = TypeVar("Result")

_local = threading.local()


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a compiled function, together with the other members of this thread's group if it has one."""
    group = getattr(_local, "group", None)
    return function(*arguments) if group is None else group.call(function, arguments)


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
        self._n_members, self._width, self._lock = n_members, width, threading.Lock()
        self._waiting: dict[tuple, list[tuple[tuple, Future]]] = {}

    def call(self, function: Callable[..., Result], arguments: tuple) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        key = function, structure, tuple(map(np.shape, leaves)), jax.default_device.value
        with self._lock:
            self._waiting.setdefault(key, []).append((arguments, future := Future[Result]()))
            self._serve()
        return future.result()

    def leave(self) -> None:
        with self._lock:
            self._n_members -= 1
            self._serve()

    def _serve(self) -> None:
        """Once all are waiting, serve the largest set of like calls. Those left over fall into step later."""
        if not self._waiting or sum(map(len, self._waiting.values())) < self._n_members:
            return
        key = max(self._waiting, key=lambda each: len(self._waiting[each]))
        arguments, futures = zip(*self._waiting.pop(key), strict=True)
        try:
            padded = [*arguments, *[arguments[0]] * (self._width - len(arguments))]
            with jax.enable_x64(True), jax.default_device(key[-1]):
                stacked = jax.tree.map(
                    np.asarray, _stacked(key[0])(*jax.tree.map(lambda *each: np.stack(each), *padded))
                )
            for lane, future in enumerate(futures):
                future.set_result(jax.tree.map(lambda each, lane=lane: each[lane], stacked))
        except Exception as error:
            for future in futures:
                future.set_exception(error)


@functools.cache
def _stacked(function: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(jax.vmap(function))
