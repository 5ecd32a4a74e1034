"""The NetCDF file that holds a result: written atomically, and checked before it is read.

A checksum of the whole file follows its last HDF5 byte, where NetCDF readers do not look. It is verified
first, so that a damaged file is neither parsed nor mistaken for a result. Another program that rewrites the
file drops the checksum, and the file still loads.
"""

import contextlib
import hashlib
import io
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from dtsm_jax.core.registry import UnknownModel
from dtsm_jax.storage import migrations
from dtsm_jax.storage.migrations import Metadata
from dtsm_jax.support.errors import InputError
from dtsm_jax.support.files import replacing
from dtsm_jax.support.version import __version__

FORMAT_VERSION = 2

_MARK = b"\ndtsm_jax sha256 "
_DIGEST_LENGTH = 64


class Stored(NamedTuple):
    """A file's content: what kind of result it is, its arrays, and the rest in a form that JSON can hold."""

    kind: str
    groups: dict[str, xr.Dataset]
    metadata: Metadata


def write(path: str | os.PathLike[str], stored: Stored) -> None:
    """Replace the file at `path`, or leave it as it was if anything fails."""
    tree = xr.DataTree.from_dict(stored.groups)
    tree.attrs = {
        "format": f"dtsm_jax {stored.kind}",
        "format_version": FORMAT_VERSION,
        "library_version": __version__,
        "metadata": json.dumps(stored.metadata),
    }
    with _without_a_cluster():
        content = tree.to_netcdf(engine="h5netcdf")  # In memory: HDF5 recovers badly from a full disk.
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(content)
        file.write(_MARK + hashlib.sha256(content).hexdigest().encode())


@contextlib.contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[Stored]:
    """Yield a file's content. If the block cannot make sense of it, the file is reported as damaged."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}. Check the path.") from None

    with _as_damage(path):
        if not content.startswith(b"\x89HDF"):
            raise ValueError("it is not a NetCDF-4 file")
        tree = xr.load_datatree(io.BytesIO(_verified(content)), engine="h5netcdf")
    library, _, kind = str(tree.attrs.get("format")).partition(" ")
    if library != "dtsm_jax":
        raise InputError(f"{path} was not written by dtsm_jax. Pass a file from `save` or from `dtsm fit`.")
    with _as_damage(path):
        version = int(tree.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from a newer dtsm_jax. This one reads up to version "
            f"{FORMAT_VERSION}. Upgrade dtsm_jax."
        )
    with _as_damage(path):
        groups = {name: group.to_dataset().drop_encoding() for name, group in tree.children.items()}
        metadata = json.loads(tree.attrs["metadata"])
        for older in range(version, FORMAT_VERSION):
            migrations.STEPS[older](groups, metadata)
        yield Stored(kind, groups, metadata)


def is_sealed(path: Path) -> bool:
    """Return whether a file is there and ends with its own checksum."""
    try:
        content = path.read_bytes()
        return len(_verified(content)) < len(content)
    except (OSError, ValueError):
        return False


def _without_a_cluster() -> contextlib.AbstractContextManager[object]:
    """Return a context in which xarray does not ask a Dask scheduler to lock a buffer, which fails."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext()


def _verified(content: bytes) -> bytes:
    end = len(content) - len(_MARK) - _DIGEST_LENGTH
    if content[end:-_DIGEST_LENGTH] != _MARK:
        return content
    if hashlib.sha256(content[:end]).hexdigest().encode() != content[-_DIGEST_LENGTH:]:
        raise ValueError("its checksum does not match")
    return content[:end]


@contextlib.contextmanager
def _as_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (MemoryError, UnknownModel, Warning):
        raise
    except Exception as error:  # HDF5, xarray and JSON each have their own kinds.
        cause = (
            f"it lacks {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0].rstrip(".")
        )
        raise InputError(
            f"{path} is damaged, or is not a saved result ({cause}). Restore it from a copy, or fit again."
        ) from error
