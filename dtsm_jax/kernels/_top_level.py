"""The pair of functions that BlackJAX's loops expect of an algorithm."""

import functools
from collections.abc import Callable
from typing import TypeVar

from blackjax.base import SamplingAlgorithm
from jaxtyping import ArrayLike, PRNGKeyArray

State = TypeVar("State")


def algorithm(
    init: Callable[..., State], kernel: Callable[..., tuple[State, object]], **fixed: object
) -> SamplingAlgorithm:
    """Fix the kernel's arguments, and let `init` take the key that BlackJAX passes after the position."""

    def start(position: ArrayLike, rng_key: PRNGKeyArray | None = None, **options: object) -> State:
        return init(position, **options)

    return SamplingAlgorithm(start, functools.partial(kernel, **fixed))
