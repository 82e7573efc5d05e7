"""Unrolled Cholesky and QR factorisations, for the thousands of tiny ones that `vmap` can make.

On a CPU a batched factorisation calls LAPACK once for each batch element, and that call costs far
more than the arithmetic. So under `vmap` they are unrolled into elementwise operations. This can go
when JAX vectorises tiny factorisations.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg

# Beyond this many columns or rows unrolling gains little or loses, and takes seconds to compile.
# See `python -m benchmarks.constraints tiny_systems`.
MOST_COLUMNS, MOST_ROWS = 6, 12

Routine = Callable[..., jax.Array]


def by_cholesky(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix, lower=True), vector)


def by_elimination(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The same by the LDLᵀ factorisation."""
    if vector.size == 0:
        return vector
    pivot, below = jnp.where(matrix[0, 0] > 0, matrix[0, 0], jnp.nan), matrix[1:, 0]
    ratios = below / pivot
    complement = matrix[1:, 1:] - jnp.outer(ratios, below)
    rest = by_elimination(complement, vector[1:] - ratios * vector[0])
    return jnp.append(vector[0] / pivot - jnp.sum(ratios * rest), rest)


def by_householder(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrix, "r")


def by_gram_schmidt(matrix: jax.Array) -> jax.Array:
    """The same by modified Gram-Schmidt, whose R is as accurate (Björck and Paige, 1992)."""
    rows: list[jax.Array] = []
    columns = list(matrix.T)
    while columns:
        first, *columns = columns
        # Divided by its largest entry, a column has squares that neither overflow nor underflow.
        peak = jnp.max(abs(first))
        first /= jnp.where(peak == 0, 1, peak)
        length = jnp.sqrt(jnp.sum(first**2))
        unit = first / jnp.where(peak == 0, 1, length)
        parts = [jnp.sum(unit * column) for column in columns]
        columns = [column - part * unit for column, part in zip(columns, parts, strict=True)]
        rows.append(jnp.pad(jnp.stack([peak * length, *parts]), (len(rows), 0)))
    return jnp.stack(rows)


def _under_vmap(unrolled: Routine, usual: Routine) -> Routine:
    routine = jax.custom_batching.custom_vmap(usual)

    @routine.def_vmap
    def _(size: int, batched: Any, *args: jax.Array) -> tuple[jax.Array, bool]:
        axes = [0 if is_batched else None for is_batched in batched]
        return jax.vmap(unrolled, axes)(*args), True

    return routine


_tiny_solve = _under_vmap(by_elimination, by_cholesky)
_tiny_factor = _under_vmap(by_gram_schmidt, by_householder)


def _is_tiny(matrix: jax.Array) -> bool:
    rows, columns = matrix.shape
    return rows <= MOST_ROWS and 0 < columns <= MOST_COLUMNS


def solve(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """The solution, or NaN unless `matrix` is positive definite. Its lower triangle is read."""
    return (_tiny_solve if _is_tiny(matrix) else by_cholesky)(matrix, vector)


def upper_factor(matrix: jax.Array) -> jax.Array:
    """The R of a QR factorisation of a `matrix` that is not wide, with either sign in each row."""
    return (_tiny_factor if _is_tiny(matrix) else by_householder)(matrix)
