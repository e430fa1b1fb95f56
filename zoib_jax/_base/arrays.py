"""The arrays that pass between the host and compiled programs, and cheap ways to index them."""

from typing import Any

import jax
import numpy as np
from jax import Array

AnyArray = np.ndarray | Array
"""NumPy's on the host, and JAX's within a program."""


def entry(values: AnyArray, index: Any) -> Array:
    """values[index] for an index that is in bounds. Plain indexing would compile tests of that."""
    return jax.lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_entry(values: Array, index: Any, new: Array) -> Array:
    """The values with such an entry replaced."""
    return jax.lax.dynamic_update_index_in_dim(values, new, index, 0, allow_negative_indices=False)
