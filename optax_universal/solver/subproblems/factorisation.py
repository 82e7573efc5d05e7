"""The triangular factor of a tall matrix, whose Gram matrix would square its condition number."""

import jax
import jax.numpy as jnp


def triangular(matrix: jax.Array) -> jax.Array:
    """The square R of a QR factorisation."""
    rows, columns = matrix.shape
    return jnp.linalg.qr(jnp.pad(matrix, ((0, max(columns - rows, 0)), (0, 0))), "r")
