"""Functions applied to the spectrum of a matrix."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_universal._trees._tree import Tree

Spectrum = Callable[[jax.Array], jax.Array]


def map_singular_values(fn: Spectrum, matrix: jax.Array) -> jax.Array:
    """`U fn(s) V'` for the decomposition `U s V'` of `matrix`."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return jnp.matmul(left * fn(values)[None, :], right, precision="highest")


def map_eigenvalues(fn: Spectrum, tree: Tree) -> Tree:
    """`V fn(e) V'` for the decomposition `V e V'` of each leaf's symmetric part."""

    def apply(matrix: jax.Array) -> jax.Array:
        values, vectors = jnp.linalg.eigh(matrix)
        result = jnp.matmul(vectors * fn(values)[None, :], vectors.T, precision="highest")
        return (result + result.T) / 2

    return jax.tree.map(apply, tree)
