"""Sums, maxima and norms of pytrees, in few passes and free of overflow and underflow."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._compiler import _memory
from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree

Terms: TypeAlias = tuple[jax.Array, ...]
Combine: TypeAlias = Callable[[jax.Array, jax.Array], jax.Array]

# The most entries that are added one after another.
_ROW = 256
# The float32 entries in the widest vector register.
_LANES = 16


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
    return peaks(jax.tree.map(lambda v: jnp.where(jnp.isnan(v), jnp.inf, jnp.abs(v)), x))[0]


def all_finite(x: Tree) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    checks = (jnp.all(jnp.isfinite(v)) for v in jax.tree.leaves(x))
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def _fused(terms: Terms, combine: Combine, axes: Iterable[int]) -> Terms:
    """Reduces several arrays in one pass, with no buffer for any of them. Each starts from 0."""
    starts = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(terms, starts, lambda a, b: tuple(map(combine, a, b)), tuple(axes))


def _splits(terms: Terms) -> bool:
    """Whether the last axis may be cut up, which one with an explicit sharding may not."""
    return all(jax.typeof(term).sharding.spec[-1] is None for term in terms)


def _divisor(length: int, limit: int) -> int:
    return max(k for k in range(1, limit + 1) if length % k == 0)


def _by_rows(terms: Terms, combine: Combine, finish: Callable[[jax.Array], jax.Array]) -> Terms:
    """`_fused` over short rows, since one long float32 sum would stop growing."""
    if terms[0].size > _ROW:
        if not _splits(terms):
            return tuple(map(finish, terms))
        *lead, last = terms[0].shape
        row = _divisor(last, _ROW)
        rows = tuple(term.reshape(*lead, last // row, row) for term in terms)
        terms = _fused(rows, combine, [len(lead) + 1])
        if terms[0].size > 2 * _ROW:
            return tuple(map(finish, terms))
    return _fused(terms, combine, range(terms[0].ndim))


@jax.jit
def _sums_by_rows(terms: Terms) -> Terms:
    return _by_rows(terms, jax.lax.add, jnp.sum)


def _sums(terms: Terms) -> Terms:
    """`_sums_by_rows` after a pass that adds whole vector registers, as a sum in order cannot.

    That is twice as fast, and needs buffers of about a tenth of each term.
    """
    if _memory.is_large(terms[0]) and terms[0].shape[-1] % _LANES == 0 and _splits(terms):
        *lead, last = terms[0].shape
        depth = _divisor(last // _LANES, 10)
        stacks = tuple(t.reshape(*lead, last // depth // _LANES, depth, _LANES) for t in terms)
        folded = _fused(stacks, jax.lax.add, [len(lead) + 1])
        terms = tuple(term.reshape(*lead, last // depth) for term in folded)
    return _sums_by_rows(terms)


def _leafwise(trees: tuple[Tree, ...], reduce: Callable[[Terms], Terms], combine: Combine) -> Terms:
    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    results = [reduce(terms) for terms in leaves] or [(jnp.zeros(()),) * len(trees)]
    dtype = _tree.real_dtype(trees)
    return tuple(
        functools.reduce(combine, (jnp.asarray(part, dtype) for part in parts))
        for parts in zip(*results, strict=True)
    )


def peaks(*trees: Tree) -> Terms:
    """The largest entry, or 0, of each of several real trees of one shape. No derivative."""
    reduce = functools.partial(_by_rows, combine=jax.lax.max, finish=jnp.max)
    return _leafwise(jax.lax.stop_gradient(trees), reduce, jax.lax.max)


@jax.custom_jvp
def totals(*trees: Tree) -> Terms:
    """The `total` of each of several real trees of one shape."""
    return _leafwise(trees, _sums, jax.lax.add)


@totals.defjvp
def _totals_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # JAX's own rule for a reduction of several arrays fails if one of them is constant.
    return totals(*primals), tuple(_add_up([total(t)], primals) for t in tangents)


def _rescaled_norm(x: Tree) -> jax.Array:
    """Sums the squares twice, scaled up and scaled down. One of the sums is in range."""
    info = jnp.finfo(_tree.real_dtype(x))
    up, down = 2.0 ** (info.maxexp // 2 - info.nmant - 1), 2.0 ** -(info.maxexp // 2 + 4)

    def squares(factor: float) -> Tree:
        # The minimum also keeps the compiler from moving the factor out of the square.
        return jax.tree.map(lambda v: jnp.minimum(factor * jnp.abs(v), float(info.max)) ** 2, x)

    small, big = _leafwise((squares(up), squares(down)), _sums_by_rows, jax.lax.add)
    return jnp.where(small < jnp.inf, jnp.sqrt(small) / up, jnp.sqrt(big) / down)


@jax.custom_jvp
def _norm(x: Tree, factor: Any, y: Tree) -> jax.Array:
    if not _memory.is_large(x):
        return _rescaled_norm(x if y is None else _tree.add_scaled(x, factor, y))

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        # A factor of its own keeps the compiler from sharing the sum with its other uses, or
        # the broadcast factor with other leaves, which would mean writing them to memory.
        nonlocal factor
        factor = jax.lax.optimization_barrier(factor)
        return a + factor.astype(b.dtype) * b

    def vector() -> Tree:
        return x if y is None else jax.tree.map(leaf, x, y)

    v = vector()
    squares = dot(v, v)
    info = jnp.finfo(squares.dtype)
    in_range = (squares > _tree.size(x) * float(info.tiny / info.eps)) & (squares < jnp.inf)
    return jax.lax.cond(in_range, lambda: jnp.sqrt(squares), lambda: _rescaled_norm(vector()))


@_norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    length = _norm(*primals)
    v, dv = primals[0], tangents[0]
    if primals[2] is not None:
        v, dv = jax.jvp(_tree.add_scaled, primals, tangents)
    return length, dot(_tree.scale(1 / _tree.nonzero(length), v), dv)


def norm(x: Tree) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow, with derivative zero at zero."""
    return _norm(_tree.working(x), None, None)


def norm_of_sum(x: Tree, factor: Any, y: Tree) -> jax.Array:
    """`norm(x + factor * y)`, without a buffer for the sum."""
    return _norm(x, _tree.scalar(factor, x), y)
