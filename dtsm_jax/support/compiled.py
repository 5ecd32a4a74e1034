"""Compile the library's own functions, and keep the result for later processes.

JAX's cache on disk is a global setting, which is the user's to choose. It also finds a program only after
tracing it again, which is a third of the wait. Here a program is found by its arguments' types.
"""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from dtsm_jax.support import code_cache
from dtsm_jax.support.devices import current_device, is_accelerator
from dtsm_jax.support.threads import has_spare_core, serially

_QUICK_TO_COMPILE: dict[str, str | bool] = (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
)
"""JAX 0.10 has a second code generator for CPUs, which takes half the time and gives slower code."""


class Compiled:
    """Like `jax.jit`, for positional arguments, and as untyped: callers pass NumPy for JAX's arrays.

    `place` must tell the function from all others in the library.
    """

    def __init__(
        self, function: Callable[..., object], place: str, static: Sequence[int], is_hot: bool
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        self.function, self.place_in_library = function, place
        self.static, self.is_hot = tuple(static), is_hot
        self._programs: dict[Hashable, jax.stages.Compiled] = {}
        self._locks: dict[Hashable, threading.Lock] = {}
        # JAX remembers a function's trace, so each arrangement of the work needs a function of its own.
        self._inner = [jax.jit(functools.partial(function), static_argnums=self.static) for _ in range(2)]

    def __call__(self, *arguments: object) -> Any:
        leaves, structure = jax.tree.flatten(
            [None if place in self.static else each for place, each in enumerate(arguments)]
        )
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if is_traced or getattr(jax.config, "jax_disable_jit", False):
            return self._inner[is_accelerator()](*arguments)
        device, fixed = current_device(), tuple(arguments[place] for place in self.static)
        key = fixed, structure, tuple(map(kind_of, leaves)), jax.enable_x64.value, is_accelerator(device)
        if (key, device) not in self._programs:
            with self._locks.setdefault((key, device), threading.Lock()):
                if (key, device) not in self._programs:
                    build = functools.partial(self._compile, fixed, structure, leaves, device)
                    self._programs[key, device], result = code_cache.first_call(
                        (self, key), device, build, leaves
                    )
                    return result
        return self._programs[key, device](*leaves)

    @property
    def n_programs(self) -> int:
        """For how many kinds of arguments it has been compiled or loaded."""
        return len(self._programs)

    def _compile(
        self, fixed: tuple, structure: jax.tree_util.PyTreeDef, leaves: list, device: jax.Device
    ) -> jax.stages.Compiled:
        def flat(*given: object) -> object:
            arguments = jax.tree.unflatten(structure, given)
            for place, value in zip(self.static, fixed, strict=True):
                arguments[place] = value
            return self.function(*arguments)

        flat.__name__ = getattr(self.function, "__name__", "function")
        is_quick = device.platform == "cpu" and not self.is_hot
        return jax.jit(flat).lower(*leaves).compile(_QUICK_TO_COMPILE if is_quick else None)


_prepared: set[Hashable] = set()


@contextlib.contextmanager
def compiling_beside(what: Hashable, calls: Callable[[], object]) -> Iterator[None]:
    """Have a spare core make some calls during the block, for the sake of their compiled code.

    That is done once in a process for each `what`. An error is dropped, since the real call will meet it.
    """
    if what in _prepared or is_accelerator() or not has_spare_core():
        yield
        return
    _prepared.add(what)
    device = jax.default_device.value

    def prepare() -> None:
        with jax.enable_x64(True), jax.default_device(device), serially():
            calls()

    with ThreadPoolExecutor(1) as beside:
        beside.submit(prepare)
        yield


def kind_of(leaf: object) -> Hashable:
    """Return what compiled code depends on: an array's shape and type of element, or a number's type."""
    if (dtype := getattr(leaf, "dtype", None)) is None:
        return type(leaf).__name__
    return getattr(leaf, "shape", ()), getattr(dtype, "num", None) or str(dtype)


def compiled(function: Callable[..., object], static: Sequence[int] = (), is_hot: bool = False) -> Compiled:
    """Compile a function of the library, at the top level of its module.

    Args:
        function: It must take all that varies as arguments, since later processes reuse its code.
        static: The places of the arguments that are constants of the program.
        is_hot: Whether it runs for long enough to repay slower compilation.
    """
    caller = getattr(inspect.currentframe(), "f_back")  # noqa: B009  # Its type allows None.
    return Compiled(function, f"{caller.f_globals['__name__']}:{caller.f_lineno}", static, is_hot)
