"""The types of numbers that pass between NumPy and compiled code."""

from typing import TypeAlias, TypeVar

import numpy as np
from jax import Array

Numeric: TypeAlias = np.ndarray | Array
"""An array that is NumPy's outside a compiled function, and JAX's inside one."""

Either = TypeVar("Either", np.ndarray, Array)
"""NumPy's or JAX's, and the same throughout a signature."""

Scalar: TypeAlias = float | np.number | Numeric
"""One number, which may be traced."""

Tree = TypeVar("Tree")
"""A pytree of arrays, whose structure a function keeps."""
