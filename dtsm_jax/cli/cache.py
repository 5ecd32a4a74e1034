"""The command line's cache of compiled code. The library itself leaves JAX's settings alone."""

import contextlib
import importlib
import json
import os
import stat
import sys
from pathlib import Path

from dtsm_jax.support.files import cache_folder

_ZSTANDARD_MARK = b"\x28\xb5\x2f\xfd"


def keep_compiled_code() -> None:
    """Point JAX at a folder of the user's, unless JAX is loaded or already has one.

    Whoever can write to that folder can run code as the user. So it is used only if nobody else can write to
    it, or can replace it through a folder above it.
    """
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError):
        folder = cache_folder() / "compiled"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        if os.name == "nt" or _is_private(folder := folder.parent.resolve() / folder.name):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
            _remove_broken_entries(folder)


def _is_private(folder: Path) -> bool:
    own, above = folder.lstat(), [each.stat() for each in folder.parents]
    return (
        own.st_uid == os.getuid()
        and not own.st_mode & 0o022
        and all(
            each.st_uid in (0, os.getuid()) and (not each.st_mode & 0o022 or each.st_mode & stat.S_ISVTX)
            for each in above
        )
    )


def _remove_broken_entries(folder: Path) -> None:
    """Delete entries that a kill or a full disk cut short. JAX warns of them, but never replaces them.

    The sizes of whole entries are recorded, so that each is unpacked only once.
    """
    record = folder / "whole.json"
    try:
        known = json.loads(record.read_bytes())
    except (OSError, ValueError):
        known = {}
    whole = {}
    for entry in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may have just removed it.
            size = entry.stat().st_size
            if known.get(entry.name) == size or _unpacks(entry.read_bytes()):
                whole[entry.name] = size
            else:
                entry.unlink()
    if whole != known:
        record.write_text(json.dumps(whole), encoding="utf-8")


def _unpacks(content: bytes) -> bool:
    """Return whether an entry can be decompressed. JAX uses Zstandard where it finds it, and else zlib."""
    for name in ("compression.zstd", "zstandard") if content.startswith(_ZSTANDARD_MARK) else ("zlib",):
        try:
            importlib.import_module(name).decompress(content)
        except ImportError:
            continue
        except Exception:  # Each module has its own kind.
            return False
        return True
    return False
