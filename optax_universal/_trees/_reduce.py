"""Reductions of pytrees: sums, maxima and norms, in few passes and free of over- and underflow."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _reductions
from optax_universal._xla._reductions import Combine, Terms


def _add_up(parts: Iterable[jax.Array], like: Tree) -> jax.Array:
    dtype, terms = _tree.real_dtype(like), [*parts] or [jnp.zeros(())]
    return functools.reduce(jax.lax.add, [jnp.asarray(part, dtype) for part in terms])


def total(x: Tree) -> jax.Array:
    """The sum of all entries of a real tree."""
    return _add_up(map(jnp.sum, jax.tree.leaves(x)), x)


def dot(x: Tree, y: Tree) -> jax.Array:
    """The real inner product."""
    return total(_tree.products(x, y))


def total_at_most(x: Tree) -> jax.Array:
    """`total`, raised by the rounding of its terms so that cancellation cannot hide them."""
    value, size = totals(x, jax.tree.map(jnp.abs, x))
    return value + jnp.finfo(value.dtype).eps / 2 * size


def largest(x: Tree) -> jax.Array:
    """The largest entry of a real tree, or -inf if it has none."""
    dtype = _tree.real_dtype(x)
    tops = [jnp.max(v) for v in jax.tree.leaves(x) if v.size] or [jnp.asarray(-jnp.inf)]
    return functools.reduce(jax.lax.max, (jnp.asarray(top, dtype) for top in tops))


def max_abs(x: Tree) -> jax.Array:
    """The l-infinity norm, with no derivative. It is infinite if an entry is NaN."""
    sizes = jax.tree.map(jnp.abs, x)
    peak, has_nan = peaks(sizes, jax.tree.map(lambda v: jnp.isnan(v).astype(v.dtype), sizes))
    return jnp.where(has_nan > 0, jnp.inf, peak)


def all_finite(x: Tree) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    checks = (jnp.all(jnp.isfinite(v)) for v in jax.tree.leaves(x))
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def _leafwise(trees: tuple[Tree, ...], reduce: Callable[..., Terms], combine: Combine) -> Terms:
    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    results = list(map(reduce, _reductions.groups(leaves))) or [(jnp.zeros(()),) * len(trees)]
    dtype = _tree.real_dtype(trees)
    return tuple(
        functools.reduce(combine, (jnp.asarray(part, dtype) for part in parts))
        for parts in zip(*results, strict=True)
    )


def peaks(*trees: Tree) -> Terms:
    """The largest entry of each of several trees of one shape, none negative. No derivative."""
    return _leafwise(jax.lax.stop_gradient(trees), _reductions.peaks_of_group, jax.lax.max)


@jax.custom_jvp
def totals(*trees: Tree) -> Terms:
    """The `total` of each of several real trees of one shape."""
    return _leafwise(trees, _reductions.sums_of_group, jax.lax.add)


@totals.defjvp
def _totals_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # JAX's own rule for a reduction of several arrays fails if one of them is constant.
    return totals(*primals), tuple(_add_up([total(t)], primals) for t in tangents)


@jax.custom_jvp
@jax.jit
def _norm(x: Tree) -> jax.Array:
    """Sums the squares twice, scaled up and scaled down. One of the sums is in range."""
    info = jnp.finfo(_tree.real_dtype(x))
    up, down = 2.0 ** (info.maxexp // 2 - info.nmant - 1), 2.0 ** -(info.maxexp // 2 + 4)

    def squares(factor: float) -> Tree:
        # The minimum also keeps the factor from being moved out of the square.
        return _tree.each(lambda v: jnp.minimum(factor * jnp.abs(v), float(info.max)) ** 2, x)

    small, big = totals(squares(up), squares(down))
    return jnp.where(small < jnp.inf, jnp.sqrt(small) / up, jnp.sqrt(big) / down)


@_norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    length = _norm(*primals)
    return length, dot(_tree.scale(1 / _tree.nonzero(length), *primals), *tangents)


def norm(x: Tree) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow, with derivative zero at zero."""
    return _norm(_tree.working(x))


def row_norms(matrix: jax.Array) -> jax.Array:
    """The Euclidean norm of each row, free of overflow and underflow."""
    peaks = _tree.nonzero(jnp.max(jnp.abs(matrix), axis=1))
    return peaks * jnp.sqrt(jnp.sum((matrix / peaks[:, None]) ** 2, axis=1))


class CompensatedSum(NamedTuple):
    """A running sum of trees with Kahan's correction, whose error does not grow with its terms."""

    total: Tree
    excess: Tree

    @staticmethod
    def of(first: Tree) -> "CompensatedSum":
        """The sum of one term."""
        return CompensatedSum(first, jax.tree.map(jnp.zeros_like, first))

    def plus(self, term: Tree) -> "CompensatedSum":
        """The sum with one more `term`."""
        term = _tree.sub(term, self.excess)
        total = jax.tree.map(jnp.add, self.total, term)
        return CompensatedSum(total, _tree.sub(_tree.sub(total, self.total), term))
