"""Choose where compiled code runs."""

from typing import TypeAlias

import jax

from dtsm_jax.support.errors import InputError

Device: TypeAlias = "str | jax.Device | None"
"""A device, its name, or None for JAX's default."""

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
