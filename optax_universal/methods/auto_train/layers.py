"""Matricisation: each leaf as a wide matrix, whose columns are its tokens, neurons or inputs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained
from optax_universal.methods.auto_train import roles

# A leaf at zero, or nearly, counts as having entries of this over the root of its longer side:
# about what the usual initialisers give. Decay weakens below that size, so it cannot zero a leaf.
MIN_ENTRY = 1.0


class Layer(NamedTuple):
    """The matrix shape of one leaf, and its kind.

    Attributes:
      shape: the leaf's entries in their order, as a matrix.
      is_vector: whether it is a scalar, a bias or a gain.
      is_unconstrained: whether no domain constrains it.
    """

    shape: tuple[int, int]
    is_vector: bool
    is_unconstrained: bool

    @property
    def columns(self) -> int:
        return max(self.shape) if min(self.shape) else 0

    def _wide(self, x: jax.Array) -> jax.Array:
        return x if self.shape[1] == self.columns else x.mT

    def matrix(self, leaf: jax.Array) -> jax.Array:
        """`leaf` with its longer side across. Imaginary parts are further rows."""
        parts = _flat.flatten(leaf).reshape(1 + jnp.iscomplexobj(leaf), *self.shape)
        return jax.lax.collapse(self._wide(parts), 0, 2)

    def leaf(self, matrix: jax.Array, like: jax.Array) -> jax.Array:
        """The inverse of `matrix`. One row stands for all."""
        parts = 1 + jnp.iscomplexobj(like), max(1, min(self.shape))
        whole = jnp.broadcast_to(matrix, (math.prod(parts), self.columns))
        return _flat.unflatten(self._wide(whole.reshape(*parts, self.columns)).ravel(), like)

    @property
    def min_size(self) -> float:
        return MIN_ENTRY / math.sqrt(max(self.columns, 1))


def _layer(x: jax.Array, is_matrix: bool, is_unconstrained: bool) -> Layer:
    """The axes are cut in two where that gives the squarest matrix.

    That parts the inputs from the outputs of dense, convolution and attention kernels in the layout
    of any library. A stack becomes a wide matrix in which each of its layers has its own columns.
    """
    size = x.size
    if x.ndim < 2 or not size or not is_matrix:
        return Layer((1, size), not is_matrix, is_unconstrained)
    widths = (math.prod(x.shape[cut:]) for cut in range(1, x.ndim))
    shape = min(((size // width, width) for width in widths), key=max)
    return Layer(shape, False, is_unconstrained)


def _unconstrained_mask(domain: Domain, params: Tree) -> Tree:
    if isinstance(domain, Product):
        return domain._map(_unconstrained_mask, params)
    return jax.tree.map(lambda _: type(domain) is Unconstrained, params)


def layers_of(
    params: Tree, domain: Domain, matrices: Callable[[Tree], Tree] | None = None
) -> list[Layer]:
    """A `Layer` for each leaf."""
    unconstrained = (free is True for free in jax.tree.leaves(_unconstrained_mask(domain, params)))
    are_matrices = roles.are_matrices(params, matrices)
    return list(map(_layer, jax.tree.leaves(params), are_matrices, unconstrained))
