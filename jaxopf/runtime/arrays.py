"""The type of a pytree's leaves."""

import jax
import numpy as np

#: NumPy's array while a pytree is built or read on the host, and JAX's inside a program.
Tensor = jax.Array | np.ndarray
