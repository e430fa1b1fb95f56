"""The type of the arrays in records that pass between the host and compiled programs."""

import jax
import numpy as np

AnyArray = np.ndarray | jax.Array
"""NumPy's on the host, and JAX's within a program."""
