"""Send all of a call's arguments to a device in one array, and bring all its results back in another.

Each transfer has a fixed cost, and a model's data or a proposal is dozens of small arrays.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from dtsm_jax.support.arrays import Numeric
from dtsm_jax.support.compiled import compiled

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Parcel:
    """Pytrees of one kind, one in each row. Float64 holds any integer below 2^53 exactly."""

    values: Float[Numeric, "tree value"]
    structure: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    kinds: tuple[tuple[tuple[int, ...], str], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object, xp: ModuleType) -> "_Parcel":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [xp.asarray(leaf) for leaf in leaves]
        values = xp.concatenate([each.ravel() for each in arrays], dtype=float)
        return cls(values, structure, tuple((each.shape, each.dtype.name) for each in arrays))

    def opened(self, row: Numeric) -> tuple:
        edges = np.cumsum([0, *(math.prod(shape) for shape, _ in self.kinds)])
        parts = zip(edges[:-1], edges[1:], self.kinds, strict=True)
        return jax.tree.unflatten(
            self.structure, [row[a:b].reshape(shape).astype(kind) for a, b, (shape, kind) in parts]
        )


def call_each(function: Callable[..., Result], calls: Sequence[tuple], width: int) -> list[Result]:
    """Make up to `width` like calls under one `vmap` of that width, and return their results in NumPy."""
    parcels = [_Parcel.of(arguments, np) for arguments in calls]
    rows = np.stack([each.values for each in parcels] + [parcels[0].values] * (width - len(calls)))
    results = _on_parcel(function, dataclasses.replace(parcels[0], values=rows))
    return [cast(Result, results.opened(row)) for row in np.asarray(results.values)[: len(calls)]]


@functools.partial(compiled, static=[0], is_hot=True)
def _on_parcel(function: Callable[..., object], parcel: _Parcel) -> _Parcel:
    def one(row: Numeric) -> _Parcel:
        return _Parcel.of(function(*parcel.opened(row)), jnp)

    if len(parcel.values) == 1:  # Under vmap, a loop would have to keep each lane's state apart.
        return jax.tree.map(lambda row: row[None], one(parcel.values[0]))
    return jax.vmap(one)(parcel.values)
