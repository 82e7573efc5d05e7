"""The constraint function `lower <= c(x) <= upper` of a nonlinear program, and its Jacobian.

All of the user's constraints are concatenated into one vector. Each entry is a scalar constraint
with two bounds, and has one row of the Jacobian.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem.batches import is_sparse
from optax_universal._tracing import _dependence, _jaxprs, _modes
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree

# This many random probe vectors estimate the norms of a large Jacobian to about a fifth.
PROBES = 16


class Block(Node, abc.ABC):
    """The function of one `Linear` or `Nonlinear`. J stands for its Jacobian at a point.

    The `order` of a norm is 2, or for a matrix may be 1.
    """

    @abc.abstractmethod
    def __call__(self, point: Tree) -> Tree:
        """The constraint values, to which the bounds apply."""

    @abc.abstractmethod
    def shapes(self) -> Tree:
        """The shapes of the constraint values."""

    @abc.abstractmethod
    def is_affine(self) -> bool:
        """Whether the function is known to be affine."""

    @abc.abstractmethod
    def with_jacobian(self, x: jax.Array, tree: Callable[[jax.Array], Tree]) -> tuple[Any, Any]:
        """The values as one vector and J as a dense matrix, at the point `tree(x)`."""

    @abc.abstractmethod
    def row_norms(self, point: Tree, scales: jax.Array, order: int) -> jax.Array:
        """The norms of the rows of `J @ diag(units)`."""

    @abc.abstractmethod
    def column_norms(self, point: Tree, weights: jax.Array, order: int) -> jax.Array:
        """The norms of the columns of `diag(weights) @ J`."""


class MatrixBlock(Block):
    """The linear constraint function `matrix @ x`."""

    static_fields = ("dtype",)

    def __init__(self, matrix: Any, dtype: np.dtype) -> None:
        self.matrix, self.dtype = matrix, dtype

    def _times(self, x: jax.Array, entries: Callable[[Any], Any] = lambda a: a) -> jax.Array:
        def cast(a: Any) -> Any:
            is_entry = a is self.matrix or jnp.issubdtype(a.dtype, jnp.floating)
            return entries(jnp.asarray(a, x.dtype)) if is_entry else a

        return jax.tree.map(cast, self.matrix) @ x

    def __call__(self, point: Tree) -> jax.Array:
        return self._times(_flat.flatten(point))

    def shapes(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.matrix.shape[:-1], self.dtype)

    def is_affine(self) -> bool:
        return True

    def with_jacobian(self, x: jax.Array, tree: Callable[[jax.Array], Tree]) -> tuple[Any, Any]:
        matrix = self.matrix.todense() if is_sparse(self.matrix) else self.matrix
        return self(tree(x)).ravel(), jnp.asarray(matrix, x.dtype).reshape(-1, x.size)

    def row_norms(self, point: Tree, scales: jax.Array, order: int) -> jax.Array:
        return self._times(abs(scales) ** order, lambda a: abs(a) ** order).ravel() ** (1 / order)

    def column_norms(self, point: Tree, weights: jax.Array, order: int) -> jax.Array:
        times = functools.partial(self._times, entries=lambda a: abs(a) ** order)
        sums, pull_back = jax.vjp(times, _flat.flatten(point))
        return pull_back(weights.reshape(sums.shape) ** order)[0] ** (1 / order)


def _estimate_row_norms(times: Callable[[jax.Array], jax.Array], scales: jax.Array) -> jax.Array:
    """Estimates the norms of the rows of `M @ diag(scales)`, where `times` multiplies by M."""

    def add(norms: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        probe = jax.random.uniform(key, scales.shape, scales.dtype, -1, 1)
        return jnp.hypot(norms, times(scales * probe)), None

    zeros = jnp.zeros(jax.eval_shape(times, scales).shape, scales.dtype)
    norms = jax.lax.scan(add, zeros, jax.random.split(jax.random.key(0), PROBES))[0]
    return norms * (3 / PROBES) ** 0.5


class FunctionBlock(Block):
    """A user's constraint function as a jaxpr, custom derivative rules included."""

    def __init__(self, function: _jaxprs.TracedFunction) -> None:
        self.function = function

    def __call__(self, point: Tree) -> Tree:
        return self.function(point)

    def shapes(self) -> Tree:
        return self.function.code.shapes

    def is_affine(self) -> bool:
        return max(_dependence.degrees(self.function)) <= 1

    def with_jacobian(self, x: jax.Array, tree: Callable[[jax.Array], Tree]) -> tuple[Any, Any]:
        def values(v: jax.Array) -> jax.Array:
            return _flat.flatten(self(tree(v))).astype(x.dtype)

        return _modes.jacobian(values, x, _modes.supported(self))[:2]

    def _on_vectors(self, like: Tree) -> Callable[[jax.Array], jax.Array]:
        return lambda x: _flat.flatten(self(_flat.unflatten(x, like))).astype(x.dtype)

    def row_norms(self, point: Tree, scales: jax.Array, order: int) -> jax.Array:
        fn, x = self._on_vectors(point), _flat.flatten(point)
        count = _tree.size(self.function.code.shapes)
        modes = _modes.supported(self)
        if count > PROBES and modes.forward:
            return _estimate_row_norms(lambda v: jax.jvp(fn, (x,), (v,))[1], scales)
        pull_back, indices = _modes.vjp(fn, x, modes)[1], jnp.arange(count)

        def norm(index: jax.Array) -> jax.Array:
            return _reduce.norm(scales * pull_back((indices == index).astype(x.dtype))[0])

        return jax.lax.map(norm, indices)

    def column_norms(self, point: Tree, weights: jax.Array, order: int) -> jax.Array:
        pull_back = _modes.vjp(
            self._on_vectors(point), _flat.flatten(point), _modes.supported(self)
        )[1]
        return _estimate_row_norms(lambda v: pull_back(v)[0], weights)


class ConstraintFunction(Node):
    """The constraints `lower <= c(point) <= upper`, where calling this object evaluates c.

    Attributes:
      lower: the bounds as one vector, which is NaN where traced bounds are invalid.
      upper: likewise.
      affine: for each block, whether it is known to be affine.
      counts: for each block, its number of scalar constraints.
    """

    static_fields = ("affine", "counts")

    def __init__(self, blocks: Sequence[Block], lower: jax.Array, upper: jax.Array) -> None:
        self.blocks, self.lower, self.upper = tuple(blocks), lower, upper
        self.affine = tuple(block.is_affine() for block in blocks)
        self.counts = tuple(map(_tree.size, self.shapes))

    @property
    def shapes(self) -> tuple[Tree, ...]:
        """The shapes that each constraint returns."""
        return tuple(block.shapes() for block in self.blocks)

    def __call__(self, point: Tree) -> jax.Array:
        return _flat.flatten([block(point) for block in self.blocks]).astype(self.lower.dtype)

    def with_jacobian(self, x: jax.Array, tree: Callable[[jax.Array], Tree]) -> tuple[Any, Any]:
        """`Block.with_jacobian` of all blocks, stacked."""
        values, matrices = zip(
            *(block.with_jacobian(x, tree) for block in self.blocks), strict=True
        )
        return jnp.concatenate(values), jnp.concatenate(matrices)

    @property
    def curved(self) -> np.ndarray:
        """For each scalar constraint, whether it may be nonlinear."""
        return np.repeat(np.logical_not(self.affine), self.counts)

    @property
    def is_sparse(self) -> bool:
        """Whether all blocks are matrices, and one is sparse."""
        matrices = [block.matrix for block in self.blocks if isinstance(block, MatrixBlock)]
        return len(matrices) == len(self.blocks) and any(map(is_sparse, matrices))

    def finite_bounds(self) -> tuple[jax.Array, jax.Array]:
        """`lower` and `upper`, with zeros in place of infinite bounds."""
        return jnp.where(jnp.isinf(self.lower), 0, self.lower), jnp.where(
            jnp.isinf(self.upper), 0, self.upper
        )

    def linearised(self, point: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
        """The constraint values at `point`, and the VJP from multipliers y to `J.T @ y`."""
        # Each block has its own modes of differentiation.
        parts = [_modes.vjp(block, point, _modes.supported(block)) for block in self.blocks]
        values, pull_backs = zip(*parts, strict=True)

        def gradient(multipliers: jax.Array) -> Tree:
            weights = _tree.cast_like(_flat.unflatten(multipliers, values), values)
            terms = [pull_back(w)[0] for pull_back, w in zip(pull_backs, weights, strict=True)]
            return jax.tree.map(lambda *x: jnp.conj(functools.reduce(jnp.add, x)), *terms)

        return _flat.flatten(values).astype(self.lower.dtype), gradient

    def row_norms(self, point: Tree, scales: jax.Array, order: int = 2) -> jax.Array:
        """`Block.row_norms` for the Jacobian of all blocks."""
        return jnp.concatenate([block.row_norms(point, scales, order) for block in self.blocks])

    def column_norms(self, point: Tree, weights: jax.Array, order: int = 2) -> jax.Array:
        """`Block.column_norms` for the Jacobian of all blocks."""
        parts = zip(
            self.blocks, jnp.split(weights, np.cumsum(self.counts[:-1], dtype=int)), strict=True
        )
        norms = (block.column_norms(point, w, order) for block, w in parts)
        return functools.reduce(jnp.add if order == 1 else jnp.hypot, norms)
