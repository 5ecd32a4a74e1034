"""Choose where compiled code runs."""

import contextlib
import math
import os
from typing import TypeAlias

import jax

from dtsm_jax.support.errors import InputError

Device: TypeAlias = "str | jax.Device | None"
"""A device, its name, or None for JAX's default."""

_USUAL_BYTES = 8e9
_CUDA_HINT = " For an NVIDIA card, install with pip install '.[cuda]' for CUDA 12, or '.[cuda13]'."


def find_devices(device: Device) -> list[jax.Device]:
    """Return the devices that a name such as "cpu", "gpu" or "gpu:1" stands for. None means JAX's default."""
    if device is None:
        chosen = jax.default_device.value
        return jax.local_devices() if chosen is None else find_devices(chosen)
    if isinstance(device, jax.Device):
        return [device]
    kind, _, number = str(device).lower().partition(":")
    try:
        found = jax.local_devices(backend=kind)
        return [found[int(number)]] if number else found
    except (RuntimeError, IndexError, ValueError):
        here = ", ".join(f"{each.platform}:{index}" for index, each in enumerate(jax.local_devices()))
        hint = _CUDA_HINT if kind in ("gpu", "cuda") else ""
        raise InputError(f"There is no device {device!r}. JAX sees {here}.{hint}") from None


def current_device() -> jax.Device:
    """Return the device on which this thread's compiled code runs."""
    return find_devices(None)[0]


def is_accelerator(device: jax.Device | None = None) -> bool:
    """Return whether to arrange work as for a GPU. DTSM_DEVICE_GB has a CPU rehearse that."""
    return (device or current_device()).platform != "cpu" or bool(os.environ.get("DTSM_DEVICE_GB"))


def memory_of_device() -> float:
    """Return the bytes that the accelerator offers, or that DTSM_DEVICE_GB allows it."""
    if not (given := os.environ.get("DTSM_DEVICE_GB")):
        return (current_device().memory_stats() or {}).get("bytes_limit", _USUAL_BYTES)
    with contextlib.suppress(ValueError):
        if 0 < float(given) < math.inf:
            return 1e9 * float(given)
    raise InputError(f"DTSM_DEVICE_GB must be a positive number of gigabytes, not {given!r}.")
