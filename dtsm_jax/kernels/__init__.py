"""MCMC kernels in BlackJAX's style. They see log densities, regressions and indicators, and no bonds.

Each module has `init`, `build_kernel` and `as_top_level_api`:

| Module | Draws |
| --- | --- |
| `gaussian_gibbs` | regression coefficients, from their exact conditional |
| `variance_gibbs` | an error variance, from its exact conditional |
| `tailored` | any block, by an independence step with a Student-t proposal |
| `tarb` | any density, in random or fixed blocks that are tailored at their modes |
| `random_walk`, `wishart_walk` | any block, or a covariance matrix, by a step around its current value |
| `gvs`, `ssvs`, `reversible_jump` | coefficients together with the indicators that include them |
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from dtsm_jax.kernels.regression import Regression, SelectionInfo, SelectionState

if TYPE_CHECKING:
    from dtsm_jax.kernels import (
        gaussian_gibbs,
        gvs,
        random_walk,
        reversible_jump,
        ssvs,
        tailored,
        tarb,
        variance_gibbs,
        wishart_walk,
    )

__all__ = [
    "Regression",
    "SelectionInfo",
    "SelectionState",
    "gaussian_gibbs",
    "gvs",
    "random_walk",
    "reversible_jump",
    "ssvs",
    "tailored",
    "tarb",
    "variance_gibbs",
    "wishart_walk",
]


def __getattr__(name: str) -> ModuleType:
    """Load a kernel on first use, because the default sampler needs none, and BlackJAX is slow to import."""
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
