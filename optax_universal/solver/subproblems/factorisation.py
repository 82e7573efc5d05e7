"""The QR factorisation of a tall matrix, whose Gram matrix would square its condition number."""

import jax
import jax.numpy as jnp

from optax_universal._xla import _tiny_systems


def triangular(matrix: jax.Array) -> jax.Array:
    """The square R of a QR factorisation."""
    rows, columns = matrix.shape
    return _tiny_systems.upper_factor(jnp.pad(matrix, ((0, max(columns - rows, 0)), (0, 0))))
