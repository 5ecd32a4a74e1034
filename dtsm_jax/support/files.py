"""Write a file so that it is either complete or untouched."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs

from dtsm_jax.support.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds."""
    target = Path(path).expanduser()
    scratch = target.parent / f".{uuid.uuid4().hex}.partial"
    try:
        target.parent.mkdir(0o700 if target.parent == cache_folder() else 0o777, parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}. Choose another place.") from None


def require_folder(path: str | os.PathLike[str]) -> None:
    """Refuse, before any long work, a folder that could not be made or written to."""
    folder = Path(path).expanduser().absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {path}, because {nearest} is not a folder. Choose another place.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {path}: permission denied. Choose another place.")


def cache_folder() -> Path:
    """Return the folder of downloads and compiled code: DTSM_CACHE_DIR, or else the user's cache."""
    return Path(os.environ.get("DTSM_CACHE_DIR") or platformdirs.user_cache_dir("dtsm_jax")).expanduser()
