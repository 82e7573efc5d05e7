"""Each leaf of a network as a wide matrix, whose columns are its tokens, neurons or inputs."""

import math
import re
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained

# A full step has this size for each entry: of a matrix, relative to its entries at the start, and
# of a bias or a gain, relative to those or to 1. The pace is seldom full.
MATRIX_STEP, VECTOR_STEP = 0.064, 0.016
# A matrix that starts at zero, or nearly, counts as having entries of this over the root of its
# longer side: about a third of what the usual initialisers give.
LEAST_ENTRY = 0.3

# Leaves with such names are vectors, even if they are split into heads or stacked.
_VECTOR_NAME = re.compile(r"(bias|scale)\W*(value)?\W*$")


class Layer(NamedTuple):
    """How one leaf is seen.

    Attributes:
      shape: the leaf's entries in their order, as a matrix.
      is_vector: whether it is a scalar, a bias or a gain.
      is_free: whether no domain constrains it.
    """

    shape: tuple[int, int]
    is_vector: bool
    is_free: bool

    @property
    def columns(self) -> int:
        return max(self.shape) if min(self.shape) else 0

    def _turned(self, x: jax.Array) -> jax.Array:
        return x if self.shape[1] == self.columns else x.mT

    def matrix(self, leaf: jax.Array) -> jax.Array:
        """`leaf` with its longer side across. Imaginary parts are further rows."""
        parts = _flat.flatten(leaf).reshape(1 + jnp.iscomplexobj(leaf), *self.shape)
        return jax.lax.collapse(self._turned(parts), 0, 2)

    def leaf(self, matrix: jax.Array, like: jax.Array) -> jax.Array:
        """The inverse of `matrix`. One row stands for all."""
        parts = 1 + jnp.iscomplexobj(like), max(1, min(self.shape))
        whole = jnp.broadcast_to(matrix, (math.prod(parts), self.columns))
        return _flat.unflatten(self._turned(whole.reshape(*parts, self.columns)).ravel(), like)

    def full_step(self, start: jax.Array) -> jax.Array:
        """The size of an entry of a full step, for a leaf with this `start`."""
        entry = _reduce.norm(start) / math.sqrt(max(start.size, 1))
        if self.is_vector:
            return VECTOR_STEP * jnp.maximum(entry, 1)
        return MATRIX_STEP * jnp.maximum(entry, LEAST_ENTRY / math.sqrt(max(self.shape)))


def _layer(path: Any, x: jax.Array, is_free: bool) -> Layer:
    """The axes are cut in two where that gives the squarest matrix.

    That parts the inputs from the outputs of dense, convolution and attention kernels in the layout
    of any library. A stack becomes a wide matrix in which each of its layers has its own columns.
    """
    size = x.size
    if x.ndim < 2 or not size or _VECTOR_NAME.search(jax.tree_util.keystr(path)):
        return Layer((1, size), True, is_free)
    widths = (math.prod(x.shape[cut:]) for cut in range(1, x.ndim))
    return Layer(min(((size // width, width) for width in widths), key=max), False, is_free)


def _freedom(domain: Domain, params: Tree) -> Tree:
    if isinstance(domain, Product):
        return domain._map(_freedom, params)
    return jax.tree.map(lambda _: type(domain) is Unconstrained, params)


def layers_of(params: Tree, domain: Domain) -> list[Layer]:
    """One for each leaf."""
    leaves, freedom = jax.tree.leaves_with_path(params), jax.tree.leaves(_freedom(domain, params))
    return [_layer(*leaf, free is True) for leaf, free in zip(leaves, freedom, strict=True)]
