"""Public yield data."""

from dtsm_jax.datasets.embedded import mcculloch_kwon
from dtsm_jax.datasets.remote import fetch_fred, fetch_gsw
from dtsm_jax.datasets.surveys import fetch_spf

__all__ = ["fetch_fred", "fetch_gsw", "fetch_spf", "mcculloch_kwon"]
