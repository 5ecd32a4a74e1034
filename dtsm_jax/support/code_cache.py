"""The folder of compiled programs. Any fault in it costs a compilation, and nothing else.

Whoever can write to the folder can run code as the user. So it is used only if nobody else can write to it,
or can replace it through a folder above it.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import zlib
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from types import NotImplementedType

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled

from dtsm_jax.support.files import cache_folder, replacing

_MOST_BYTES = 256 * 2**20
_PACKAGE = Path(__file__).parents[1]
_KNOWN_CODE = {_PACKAGE.name, "builtins", "functools", "jax", "jaxlib", "numpy"}
"""The packages whose functions and classes a name and a version identify."""


def first_call(
    what: object, device: jax.Device, compile_it: Callable[[], Compiled], arguments: Sequence[object]
) -> tuple[Compiled, object]:
    """Return the program that `what` describes, from the folder if it is there, and the result of a call.

    A new program is stored only once it has run from its stored form. One that came from JAX's own cache does
    not.
    """

    def run(content: bytes) -> tuple[Compiled, object]:
        _link_lapack(device)
        serialised, takes, gives = pickle.loads(zlib.decompress(content))
        program = serialize_executable.deserialize_and_load(serialised, takes, gives, device.client, [device])
        return program, jax.block_until_ready(program(*arguments))

    if path := _path(what, device):
        with contextlib.suppress(Exception):  # It is absent or damaged. zlib has a checksum.
            os.utime(path)
            return run(path.read_bytes())
    fresh = compile_it()
    with contextlib.suppress(Exception):  # The device cannot store this program, or the disk is full.
        if path and _sources() == _SOURCES:  # Or else the library has changed under this process.
            outcome = run(content := zlib.compress(pickle.dumps(serialize_executable.serialize(fresh)), 1))
            with replacing(path) as scratch:
                scratch.write_bytes(content)
            _prune(path.parent)
            return outcome
    return fresh, fresh(*arguments)


@functools.cache
def _link_lapack(device: jax.Device) -> None:
    """JAX finds its linear algebra only when it lowers some. A stored program that came first would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32", sharding=jax.sharding.SingleDeviceSharding(device))
    jax.jit(jax.lax.linalg.cholesky).lower(matrix)


def private_folder() -> Path | None:
    """Return the folder, unless it is turned off or unsafe."""
    if (given := os.environ.get("DTSM_COMPILED_DIR", "")).lower() in ("off", "0", "false"):
        return None
    with contextlib.suppress(OSError, RuntimeError):  # The second means that there is no home folder.
        folder = Path(given).expanduser().absolute() if given else cache_folder() / "programs"
        folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.mkdir(mode=0o700, exist_ok=True)
        if os.name == "nt" or _is_private(folder := folder.parent.resolve() / folder.name):
            return folder
    return None


def _is_private(folder: Path) -> bool:
    own, above = folder.lstat(), [each.stat() for each in folder.parents]
    return (
        own.st_uid == os.getuid()
        and not own.st_mode & 0o077
        and all(
            each.st_uid in (0, os.getuid()) and (not each.st_mode & 0o022 or each.st_mode & stat.S_ISVTX)
            for each in above
        )
    )


class _Describer(pickle.Pickler):
    """Refuses users' code, which can change and keep its name."""

    def persistent_id(self, part: object) -> str | None:
        return getattr(part, "place_in_library", None)

    def reducer_override(self, part: object) -> NotImplementedType:
        if str(getattr(part, "__module__", "builtins")).partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return NotImplemented


def _path(what: object, device: jax.Device) -> Path | None:
    if not _SOURCES or (folder := private_folder()) is None:
        return None
    describer = _Describer(description := io.BytesIO())
    describer.fast = True  # So that equal parts are written alike, whether or not they are one object.
    try:
        describer.dump(what)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None
    settings = {
        name: value
        for name, value in jax.config.values.items()
        if not re.search("cache|default_device", name)
    }
    hardware = device.id, device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    description.write(repr((_SOURCES, _machine(), hardware, sorted(settings.items()))).encode())
    return folder / f"{hashlib.sha256(description.getvalue()).hexdigest()}.program"


def _sources() -> str:
    """Return a digest of the library's source, or nothing if it is not in files."""
    files = sorted(_PACKAGE.rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest() if files else ""


_SOURCES = _sources()


@functools.cache
def _machine() -> list[str]:
    """Return the versions and the processor's instructions, since a cluster's machines may share a folder."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = sorted({line for line in lines if line.startswith(("flags", "Features", "model name"))})
    versions = map(version, ("jax", "jaxlib", "numpy", "scipy", "numpyro", "blackjax"))
    return [sys.version, platform.machine(), *versions, *(features or [platform.node()])]


def _prune(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest are within the limit."""
    total = 0
    for facts, entry in sorted(
        ((each.stat(), each) for each in folder.glob("*.program")), key=lambda one: -one[0].st_mtime
    ):
        if (total := total + facts.st_size) > _MOST_BYTES:
            entry.unlink(missing_ok=True)
