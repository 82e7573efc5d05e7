"""Concatenation of many small leaves into one flat vector, as in multi-tensor optimizers.

XLA compiles each operation on each leaf separately, which for a network takes far longer than
the copying that concatenation costs. This can go when compiling no longer grows with the leaves.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._tracing import Tree
from optax_universal._xla import _memory

# Fewer leaves than this compile quickly as they are.
_MIN_LEAVES = 8
# Copying larger leaves at each step would cost more time and memory than it saves.
_MAX_LEAF_SIZE = 1 << 16


def _may_concatenate(x: jax.Array) -> bool:
    """Whether `x` is small and known not to be sharded."""
    sharding = jax.typeof(x).sharding
    unsharded = sharding.mesh.size <= 1 or (
        sharding.mesh.are_all_axes_explicit and all(axis is None for axis in sharding.spec)
    )
    return unsharded and x.size <= _MAX_LEAF_SIZE


@functools.partial(jax.jit, static_argnums=1)
def split_vector(vector: jax.Array, shapes: tuple[tuple[int, ...], ...]) -> list[jax.Array]:
    """The consecutive parts of `vector` that have these `shapes`."""
    sizes = list(map(math.prod, shapes))

    def parts(vector: jax.Array, starts: list[jax.Array]) -> list[jax.Array]:
        return [
            jax.lax.dynamic_slice(vector, [start], [size], allow_negative_indices=False).reshape(
                shape
            )
            for start, size, shape in zip(starts, sizes, shapes, strict=True)
        ]

    # While the starts are unknown, parts of one shape share a kernel.
    starts = jax.lax.optimization_barrier(list(np.cumsum([0, *sizes[:-1]], dtype=np.int32)))
    return _memory.apart(parts, vector, starts)


class Concatenation:
    """Maps trees like `like` to a list of fewer leaves and back, if that is worth it."""

    def __init__(self, like: Tree) -> None:
        leaves = jax.tree.leaves(like)
        self._structure: Any = jax.tree.structure(like)
        self._shapes = [np.shape(x) for x in leaves]
        by_dtype: dict[np.dtype, list[int]] = {}
        for i, x in enumerate(leaves):
            if _may_concatenate(x):
                by_dtype.setdefault(x.dtype, []).append(i)
        self._groups = [group for group in by_dtype.values() if len(group) >= _MIN_LEAVES]
        self._separate = sorted(set(range(len(leaves))).difference(*self._groups))

    def __bool__(self) -> bool:
        return bool(self._groups)

    def join(self, tree: Tree) -> Tree:
        """A vector for each group of small leaves, and then the other leaves."""
        if not self:
            return tree
        leaves = self._structure.flatten_up_to(tree)
        vectors = [jax.lax.concatenate([jnp.ravel(leaves[i]) for i in g], 0) for g in self._groups]
        return vectors + [leaves[i] for i in self._separate]

    def split(self, concatenated: Tree) -> Tree:
        """The inverse of `join`."""
        if not self:
            return concatenated
        leaves = dict(zip(self._separate, concatenated[len(self._groups) :], strict=True))
        for group, vector in zip(self._groups, concatenated, strict=False):
            parts = split_vector(vector, tuple(self._shapes[i] for i in group))
            leaves.update(zip(group, parts, strict=True))
        return self._structure.unflatten(leaves[i] for i in sorted(leaves))
