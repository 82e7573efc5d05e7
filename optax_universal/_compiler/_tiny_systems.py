"""Cholesky solves that stay fast when `vmap` makes thousands of tiny ones.

On a CPU a batched factorisation calls LAPACK once for each lane, and that call costs far more than
the arithmetic. This can go when JAX vectorises tiny factorisations.
"""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

# Beyond this many unknowns the unrolled elimination gains little, and takes seconds to compile.
# See `python -m benchmarks.constraints tiny_systems`.
MOST_UNROLLED = 6


def by_cholesky(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix, lower=True), vector)


def by_elimination(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The same by the LDLᵀ factorisation, unrolled into elementwise operations."""
    if vector.size == 0:
        return vector
    pivot, below = jnp.where(matrix[0, 0] > 0, matrix[0, 0], jnp.nan), matrix[1:, 0]
    ratios = below / pivot
    complement = matrix[1:, 1:] - jnp.outer(ratios, below)
    rest = by_elimination(complement, vector[1:] - ratios * vector[0])
    return jnp.append(vector[0] / pivot - jnp.sum(ratios * rest), rest)


_tiny = jax.custom_batching.custom_vmap(by_cholesky)


@_tiny.def_vmap
def _tiny_vmap(size: int, batched: Any, *system: jax.Array) -> tuple[jax.Array, bool]:
    axes = [0 if is_batched else None for is_batched in batched]
    return jax.vmap(by_elimination, axes)(*system), True


def solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The solution, or NaN unless `matrix` is positive definite. Its lower triangle is read."""
    return (_tiny if vector.size <= MOST_UNROLLED else by_cholesky)(matrix, vector)
