"""Affine subspaces, hyperplanes, half-spaces and the whole space, with closed-form projections."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from optax_universal._trees import _checks, _prefix, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains._base import Domain, normalised_weights, on_floats

# Equations are inconsistent if this fraction of their right-hand side is outside the matrix's
# range: well above the rounding of float32 data.
_CONSISTENCY_TOLERANCE = 1e-5


class Unconstrained(Domain):
    """The whole space, real or complex."""

    def check(self, params: Tree) -> None:
        pass

    def project(self, x: Tree) -> Tree:
        return x

    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return x


class LinearConstraint(Domain):
    """A constraint on `<normal, x> - offset`."""

    def __init__(self, normal: Tree, offset: chex.Numeric) -> None:
        self.normal = _checks.tree("normal", normal, _checks.FINITE)
        self.offset = _checks.number("offset", offset, _checks.FINITE)
        if _checks.is_concrete(normal) and not any(map(np.any, jax.tree.leaves(normal))):
            raise ValueError("`normal` is zero and defines no plane: give it a nonzero entry.")

    def check(self, params: Tree) -> None:
        super().check(params)
        _prefix.spread("normal", self.normal, params)

    def _violation(self, residual: jax.Array) -> jax.Array:
        return residual

    def _project(self, x: Tree, weights: Tree) -> Tree:
        normal = _prefix.spread("normal", self.normal, x)
        length = _reduce.norm(normal)
        unit = _tree.scale(1 / length, normal)
        residual = _reduce.dot(unit, x) - _tree.scalar(self.offset, x) / length
        direction = jax.tree.map(jnp.divide, unit, weights)
        return _tree.add_scaled(
            x, -self._violation(residual) / _reduce.dot(unit, direction), direction
        )

    @on_floats
    def project(self, x: Tree) -> Tree:
        return self._project(x, _tree.per_leaf(1.0, x))

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._project(x, normalised_weights(weights, x))


class Hyperplane(LinearConstraint):
    """The points with `<normal, x> = offset`.

    Args:
      normal: a number, an array, or a tree of them that fits the parameters; not all zero.
      offset: a number.
    """

    @property
    def _has_equality(self) -> bool:
        return True


class Halfspace(LinearConstraint):
    """The points with `<normal, x> <= offset`.

    Args:
      normal: a number, an array, or a tree of them that fits the parameters; not all zero.
      offset: a number.
    """

    def _violation(self, residual: jax.Array) -> jax.Array:
        return jnp.where(residual <= 0, 0, residual)


def _normalise_rows(xp: Any, matrix: Any) -> tuple[Any, Any]:
    """Row equilibration, so that scale cannot decide the rank: unit-norm rows, and their norms."""
    peaks = xp.max(xp.abs(matrix), axis=1, initial=0)
    peaks = xp.where(peaks == 0, 1, peaks)
    squares = xp.sum((matrix / peaks[:, None]) ** 2, axis=1)
    lengths = peaks * xp.sqrt(xp.where(squares == 0, 1, squares))
    return matrix / lengths[:, None], lengths


def _rank_cutoff(matrix: Any) -> float:
    """Singular values below this fraction of the largest are rounding errors."""
    return max(matrix.shape) * float(jnp.finfo(jax.dtypes.canonicalize_dtype(matrix.dtype)).eps)


def _pseudo_inverse(matrix: Any, offset: Any) -> tuple[Any, Any]:
    """A right inverse of `matrix` on its range, and whether `offset` lies in that range."""
    xp: Any = np if _checks.is_concrete(matrix) else jnp
    cutoff = _rank_cutoff(matrix)
    if xp is np:
        rows, lengths = _normalise_rows(np, np.asarray(matrix, np.float64))
    else:
        rows, lengths = _normalise_rows(jnp, _tree.working(jax.lax.stop_gradient(matrix)))
    left, values, right = xp.linalg.svd(rows, full_matrices=False)
    kept = values > cutoff * xp.max(values, initial=0)
    left = xp.where(kept[None, :], left, 0)
    with jax.default_matmul_precision("highest"):
        inverse = right.T @ (left / xp.where(kept, values, 1)[None, :] / lengths[:, None]).T
        xp = xp if _checks.is_concrete(offset) else jnp
        target = xp.asarray(offset, lengths.dtype if xp is np else None) / lengths
        out_of_range = target - left @ (target @ left)
    return inverse, xp.linalg.norm(out_of_range) <= _CONSISTENCY_TOLERANCE * xp.linalg.norm(target)


@jax.custom_jvp
def _stored_inverse(matrix: jax.Array, known: jax.Array) -> jax.Array:
    """The stored inverse, differentiable as a function of `matrix`."""
    return known


@_stored_inverse.defjvp
def _stored_inverse_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    def invert(matrix: jax.Array) -> jax.Array:
        rows, lengths = _normalise_rows(jnp, matrix)
        return jnp.linalg.pinv(rows, rtol=_rank_cutoff(matrix)) / lengths[None, :]

    return _stored_inverse(*primals), jax.jvp(invert, primals[:1], tangents[:1])[1]


class Affine(Domain):
    """The points with `matrix @ x = offset`, where `x` is all leaves flattened in order.

    The dense pseudo-inverse is computed once, here. Rows may be redundant.

    Args:
      matrix: an array with a row for each equation and a column for each parameter.
      offset: a vector with an entry for each row, or one number for all.
    """

    def __init__(self, matrix: Any, offset: Any) -> None:
        self.matrix = _checks.array("matrix", matrix, _checks.FINITE)
        self.offset = _checks.array("offset", offset, _checks.FINITE)
        shape = np.shape(self.matrix)
        if len(shape) != 2 or np.shape(self.offset) not in ((), shape[:1]):
            raise ValueError(
                "`matrix` must have two axes and `offset` an entry for each row, got shapes "
                f"{shape} and {np.shape(self.offset)}."
            )
        inverse, consistent = _pseudo_inverse(self.matrix, self.offset)
        if not _checks.is_concrete(consistent):
            # Traced values cannot raise. NaN makes the run say that the set is empty.
            inverse = jnp.where(consistent, inverse, jnp.nan)
        elif not consistent:
            raise ValueError(
                "`matrix @ x = offset` has no solution: remove the rows that contradict others."
            )
        self._inverse = inverse

    @property
    def _has_equality(self) -> bool:
        return True

    def check(self, params: Tree) -> None:
        super().check(params)
        if self.matrix.shape[1] != _tree.size(params):
            raise ValueError(
                f"`matrix` has {self.matrix.shape[1]} columns and the parameters have "
                f"{_tree.size(params)} entries: give it a column for each."
            )

    @on_floats
    def project(self, x: Tree) -> Tree:
        flat, unravel = ravel_pytree(x)
        matrix, offset = _tree.scalar(self.matrix, x), _tree.scalar(self.offset, x)
        inverse = _stored_inverse(matrix, _tree.scalar(self._inverse, x))
        residual = jnp.matmul(matrix, flat, precision="highest") - offset
        return unravel(flat - jnp.matmul(inverse, residual, precision="highest"))
