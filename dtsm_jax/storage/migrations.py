"""Bring the content of an older file up to the present format."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from dtsm_jax.storage.tables import to_group

Groups = dict[str, xr.Dataset]
Metadata = dict[str, Any]


def _from_version_1(groups: Groups, metadata: Metadata) -> None:
    """Version 1 keeps a model's array arguments among its constants, and lists them as `given`."""
    model = metadata["model"]
    model |= {"tables": model.pop("given"), "fingerprint": []}
    model.setdefault("sample_doubts", [])
    for name in model["tables"]:
        if name != "panel":
            array = groups["constant_data"][name]
            groups[f"argument_{name}"] = to_group(
                array.to_pandas() if "date" in array.dims else array.to_numpy()
            )
    model["tables"].remove("panel")


STEPS: dict[int, Callable[[Groups, Metadata], None]] = {1: _from_version_1}
"""Each changes the content of that version into the next one's."""
