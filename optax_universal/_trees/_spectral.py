"""Spectral functions: maps of the eigenvalues or the singular values of a matrix.

Their derivatives are divided differences of the function (Daleckii and Krein). Those stay
finite at repeated values, where the derivatives of the decomposition itself do not.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._trees._tree import Tree


def _product(*matrices: jax.Array) -> jax.Array:
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), matrices)


def _divided_difference(
    df: jax.Array, dx: jax.Array, tolerance: Any, limit: jax.Array
) -> jax.Array:
    """The divided difference `df / dx`, or its `limit` where `dx` is within `tolerance` of 0."""
    tied = jnp.abs(dx) <= tolerance
    return jnp.where(tied, limit, df / jnp.where(tied, 1, dx))


def _spectrum_error(values: jax.Array) -> jax.Array:
    """The rounding error of a computed spectrum."""
    return 8 * jnp.finfo(values.dtype).eps * jnp.max(jnp.abs(values))


def _symmetric_jvp(
    fn: Partial, values: jax.Array, fn_change: Partial, change: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The derivative along a symmetric `change`, both in the basis of the decomposition.

    Also gives `fn(values)`, and the derivative of each entry in its own value.
    """
    mapped, along = jax.jvp(lambda f, v: f(v), (fn, values), (fn_change, jnp.diag(change)))
    jacobian = jax.jacfwd(fn)(values)
    derivatives, sizes = jnp.diag(jacobian), jnp.abs(values)
    # Closer than this, the limit is more accurate than the quotient.
    near = jnp.finfo(values.dtype).eps ** 0.5 * (sizes[:, None] + sizes[None, :])
    across = _divided_difference(
        mapped[:, None] - mapped[None, :],
        values[:, None] - values[None, :],
        near + _spectrum_error(values),
        derivatives[:, None] - jacobian,
    )
    return (across + across.T) / 2 * change + jnp.diag(along), mapped, derivatives


@jax.custom_jvp
def map_singular_values(fn: Partial, matrix: jax.Array) -> jax.Array:
    """`U fn(s) V'` for the decomposition `U s V'` of `matrix`. `fn` must keep zeros."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return _product(left * fn(values)[None, :], right)


@map_singular_values.defjvp
def _map_singular_values_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (fn, matrix), (fn_change, change) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    inner = _product(left.T, change, right.T)
    stretch, mapped, derivatives = _symmetric_jvp(fn, values, fn_change, (inner + inner.T) / 2)
    gains = _divided_difference(
        mapped[:, None] + mapped[None, :],
        values[:, None] + values[None, :],
        _spectrum_error(values),
        (derivatives[:, None] + derivatives[None, :]) / 2,
    )
    result = _product(left, stretch + gains * (inner - inner.T) / 2, right)
    # A matrix that is not square can also change outside the span of its singular vectors.
    if matrix.shape[0] > matrix.shape[1]:
        outside = _product(change, right.T) - _product(left, inner)
        result += _product(outside * jnp.diag(gains)[None, :], right)
    elif matrix.shape[0] < matrix.shape[1]:
        outside = _product(left.T, change) - _product(inner, right)
        result += _product(left * jnp.diag(gains)[None, :], outside)
    return map_singular_values(fn, matrix), result


@jax.custom_jvp
def _map_eigenvalues(fn: Partial, matrix: jax.Array) -> jax.Array:
    values, vectors = jnp.linalg.eigh(matrix)
    result = _product(vectors * fn(values)[None, :], vectors.T)
    return (result + result.T) / 2


@_map_eigenvalues.defjvp
def _map_eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (fn, matrix), (fn_change, change) = primals, tangents
    values, vectors = jnp.linalg.eigh(matrix)
    inner = _product(vectors.T, (change + change.T) / 2, vectors)
    derivative, _, _ = _symmetric_jvp(fn, values, fn_change, inner)
    return _map_eigenvalues(fn, matrix), _product(vectors, derivative, vectors.T)


def map_eigenvalues(fn: Partial, tree: Tree) -> Tree:
    """`V fn(e) V'` for the decomposition `V e V'` of each leaf's symmetric part."""
    return jax.tree.map(functools.partial(_map_eigenvalues, fn), tree)
