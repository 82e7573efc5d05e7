"""Flattening (ravelling) a pytree into one real vector, and back."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _concatenation


def _is_sharded(x: jax.Array) -> bool:
    return any(axis is not None for axis in jax.typeof(x).sharding.spec)


def _replicated(x: jax.Array) -> jax.Array:
    if not _is_sharded(x):
        return x
    return jax.sharding.reshard(x, jax.typeof(x).sharding.update(spec=PartitionSpec()))


def length(tree: Tree) -> int:
    """The size of `flatten(tree)`."""
    return sum(np.size(x) * (1 + jnp.iscomplexobj(x)) for x in jax.tree.leaves(tree))


def flatten(tree: Tree) -> jax.Array:
    """The entries in working precision: of a complex leaf the real, then the imaginary parts."""
    leaves = map(_replicated, jax.tree.leaves(_tree.working(tree)))
    parts = [p.ravel() for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate(parts) if parts else jnp.zeros(0, _tree.real_dtype(tree))


def unflatten(vector: jax.Array, like: Tree) -> Tree:
    """The inverse of `flatten`, with the shapes and the sharding of `like`."""

    def leaf(part: jax.Array, x: Any) -> jax.Array:
        part = jax.lax.complex(*jnp.split(part, 2)) if jnp.iscomplexobj(x) else part
        part = part.reshape(x.shape)
        return jax.sharding.reshard(part, jax.typeof(x).sharding) if _is_sharded(x) else part

    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum([length(x) for x in leaves[:-1]], dtype=int))
    return jax.tree.unflatten(structure, map(leaf, parts, leaves))


def _whole(x: jax.Array) -> jax.Array:
    """`x`, replicated on a mesh with automatic axes, so that no sharding propagates through it."""
    mesh = jax.typeof(x).sharding.mesh
    if mesh.size > 1 and mesh.are_all_axes_auto and not _checks.is_concrete(x):
        return jax.lax.with_sharding_constraint(x, jax.NamedSharding(mesh, PartitionSpec()))
    return x


def gather(tree: Tree) -> jax.Array:
    """`flatten` for a small tree, whose leaves must not take on each other's sharding."""
    return flatten(jax.tree.map(_whole, tree))


def scatter(vector: jax.Array, like: Tree) -> Tree:
    """The inverse of `gather`."""
    return jax.tree.map(_whole, unflatten(vector, like))


def pieces(array: jax.Array, shapes: Iterable[tuple[int, ...]]) -> list[jax.Array]:
    """The entries of `array`, in their order, as arrays of these `shapes`."""
    return _concatenation.split_vector(array.ravel(), tuple(shapes))


def probe(like: jax.Array, frequency: float | jax.Array = 1.0) -> jax.Array:
    """A fixed vector that no problem is likely to treat specially."""
    return jnp.cos(frequency * jnp.arange(1, like.size + 1, dtype=like.dtype))
