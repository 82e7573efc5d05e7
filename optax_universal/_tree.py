"""Arithmetic on pytrees taken as one vector.

`optax.tree` serves where it can. The functions here add what the methods rely on:
no change of dtype under any promotion rule, and norms that neither overflow nor
underflow.
"""

import functools
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Tree: TypeAlias = Any

# From this many entries on, passes over memory cost more than branches and barriers.
_LARGE = 1 << 15


def size(tree: Tree) -> int:
    """The number of entries."""
    return sum(np.size(x) for x in jax.tree.leaves(tree))


def as_floats(tree: Tree) -> Tree:
    """Strongly typed floating arrays. A list of Python numbers is one array."""

    def is_vector(x: Any) -> bool:
        return (
            isinstance(x, list)
            and len(x) > 0
            and all(isinstance(item, int | float | complex) or is_vector(item) for item in x)
        )

    def convert(x: Any) -> Any:
        if not isinstance(x, jax.Array):
            x = np.asarray(x)
        dtype = x.dtype if jnp.issubdtype(x.dtype, jnp.inexact) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype)
        return x if x.dtype == dtype and not getattr(x, "weak_type", False) else x.astype(dtype)

    return jax.tree.map(convert, tree, is_leaf=is_vector)


def real_dtype(tree: Tree) -> np.dtype:
    """The dtype of sums and step sizes: the widest leaf's, and at least float32."""
    wide = any(jnp.finfo(jnp.result_type(x)).bits > 32 for x in jax.tree.leaves(tree))
    return np.dtype(np.float64 if wide else np.float32)


def coarsest_eps(tree: Tree) -> float:
    """The rounding unit of the least precise leaf."""
    return max((float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(tree)), default=0.0)


def working(tree: Tree) -> Tree:
    """`tree` in the precision of `real_dtype`, in which all iterates are kept."""
    real = real_dtype(tree)
    cplx = np.result_type(real, np.complex64)
    return jax.tree.map(lambda x: jnp.asarray(x, cplx if jnp.iscomplexobj(x) else real), tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """`tree` with the dtypes of `like`."""
    return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), tree, like)


def scalar(value: Any, like: Tree) -> jax.Array:
    """`value` in the `real_dtype` of `like`."""
    return jnp.asarray(value, real_dtype(like))


def zeros(like: Tree) -> Tree:
    """Zeros that take the sharding of `like` under `jit` too, unlike `zeros_like`."""
    return jax.tree.map(lambda x: 0 * x, like)


def is_scalar(value: Tree) -> bool:
    """Whether `value` is one number rather than a tree or an array."""
    return jax.tree_util.all_leaves([value]) and np.ndim(value) == 0


def per_leaf(factor: Tree, like: Tree) -> Tree:
    """A scalar repeated for each leaf of `like`; anything else unchanged."""
    return jax.tree.map(lambda _: factor, like) if is_scalar(factor) else factor


def scale(factor: Tree, x: Tree) -> Tree:
    """`factor * x`, for a real scalar or a tree of per-coordinate factors."""
    return jax.tree.map(lambda v, s: jnp.asarray(s, v.dtype) * v, x, per_leaf(factor, x))


def add_scaled(x: Tree, factor: Tree, y: Tree) -> Tree:
    """`x + factor * y`."""
    return jax.tree.map(jnp.add, x, scale(factor, y))


def sub(x: Tree, y: Tree) -> Tree:
    """`x - y`."""
    return jax.tree.map(jnp.subtract, x, y)


def select(condition: Any, x: Tree, y: Tree) -> Tree:
    """`x` if `condition` else `y`. A Python bool is decided while tracing."""
    if isinstance(condition, bool):
        return x if condition else y
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), x, y)


def _add_up(parts: Iterable[jax.Array], like: Tree) -> jax.Array:
    terms = [scalar(part, like) for part in parts]
    return functools.reduce(jnp.add, terms) if terms else scalar(0, like)


def total(x: Tree) -> jax.Array:
    """The sum of all entries of a real tree."""
    return _add_up(map(jnp.sum, jax.tree.leaves(x)), x)


def products(x: Tree, y: Tree) -> Tree:
    """The terms of the real inner product."""
    return jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y)


def dot(x: Tree, y: Tree) -> jax.Array:
    """The real inner product."""
    return total(products(x, y))


def largest(x: Tree) -> jax.Array:
    """The largest entry of a real tree, or -inf if it has none."""
    peaks = [scalar(jnp.max(v), x) for v in jax.tree.leaves(x) if v.size]
    return functools.reduce(jnp.maximum, peaks) if peaks else scalar(-jnp.inf, x)


def max_abs(x: Tree) -> jax.Array:
    """The l-infinity norm."""
    return largest(jax.tree.map(jnp.abs, x)) if size(x) else scalar(0, x)


def all_finite(x: Tree) -> jax.Array:
    """Whether no entry is NaN or infinite."""
    checks = (jnp.all(jnp.isfinite(v)) for v in jax.tree.leaves(x))
    return functools.reduce(jnp.logical_and, checks, jnp.asarray(True))


def both_finite(x: Tree, y: Tree) -> jax.Array:
    """`all_finite((x, y))` for two trees of one shape, as a single reduction."""
    return all_finite(jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(a), b, jnp.nan), x, y))


def nonzero(x: jax.Array) -> jax.Array:
    """`x` with ones in place of zeros, for use as a divisor. NaN stays NaN."""
    return jnp.where(x == 0, 1, x)


def sqrt(x: jax.Array) -> jax.Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def unit_for(peak: jax.Array) -> jax.Array:
    """A divisor that brings numbers up to `peak` into the range where squares are safe."""
    floor = float(jnp.finfo(peak.dtype).tiny) * 2**16
    return jnp.clip(nonzero(jax.lax.stop_gradient(peak)), floor, 1 / floor)


def is_large(tree: Tree) -> bool:
    """Whether the work on `tree` is bound by memory traffic."""
    return size(tree) >= _LARGE


def fused_reduce(
    terms: tuple[jax.Array, ...], combine: Any, axes: Any = None
) -> tuple[jax.Array, ...]:
    """Reduces several non-negative arrays in one pass, with no buffer for any of them."""
    starts = tuple(np.zeros((), term.dtype) for term in terms)
    return jax.lax.reduce(
        terms, starts, lambda a, b: tuple(map(combine, a, b)), axes or range(terms[0].ndim)
    )


@jax.custom_jvp
def totals(*trees: Tree) -> tuple[jax.Array, ...]:
    """The `total` of each of several real trees of one shape."""

    def leaf(terms: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        if is_large(terms[0]):
            return _long_sums(terms)
        # The fused sum runs in order, which is slow and loses digits unless it is short.
        return fused_reduce(terms, jnp.add) if terms[0].size <= 256 else tuple(map(jnp.sum, terms))

    sums = [leaf(terms) for terms in zip(*map(jax.tree.leaves, trees), strict=True)]
    return tuple(_add_up(parts, trees) for parts in zip(*sums, strict=True))


@totals.defjvp
def _totals_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # JAX's own rule for a reduction of several arrays fails if one of them is constant.
    return totals(*primals), tuple(_add_up([total(t)], primals) for t in tangents)


def _long_sums(terms: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """The sums of long arrays, fused by short rows: one long float32 sum would stop growing."""
    if any(jax.typeof(term).sharding.spec[-1] is not None for term in terms):
        return tuple(map(jnp.sum, terms))
    *lead, last = terms[0].shape
    row = max(k for k in range(1, 257) if last % k == 0)
    rows = tuple(term.reshape(*lead, last // row, row) for term in terms)
    return tuple(map(jnp.sum, fused_reduce(rows, jnp.add, [len(lead) + 1])))


def _rescaled_norm(x: Tree) -> jax.Array:
    """Sums the squares twice, scaled up and scaled down. One of the sums is in range."""
    info = jnp.finfo(real_dtype(x))
    up, down = 2.0 ** (info.maxexp // 2 - info.nmant - 1), 2.0 ** -(info.maxexp // 2 + 4)

    def sums(v: jax.Array) -> Any:
        # The minimum also keeps the compiler from moving the factor out of the square.
        squares = tuple(jnp.minimum(c * jnp.abs(v), float(info.max)) ** 2 for c in (up, down))
        return _long_sums(squares) if is_large(v) else tuple(map(jnp.sum, squares))

    pairs = [sums(v) for v in jax.tree.leaves(x)]
    small, big = (_add_up((pair[i] for pair in pairs), x) for i in (0, 1))
    return jnp.where(small < jnp.inf, jnp.sqrt(small) / up, jnp.sqrt(big) / down)


@jax.custom_jvp
def _norm(x: Tree, factor: Any, y: Tree) -> jax.Array:
    if not is_large(x):
        return _rescaled_norm(x if y is None else add_scaled(x, factor, y))
    # An opaque factor keeps the compiler from sharing the sum with its other uses,
    # which would mean writing it to memory.
    factor = jax.lax.optimization_barrier(factor)

    def vector() -> Tree:
        return x if y is None else add_scaled(x, factor, y)

    squares = dot(vector(), vector())
    info = jnp.finfo(squares.dtype)
    in_range = (squares > size(x) * float(info.tiny / info.eps)) & (squares < jnp.inf)
    return jax.lax.cond(in_range, lambda: jnp.sqrt(squares), lambda: _rescaled_norm(vector()))


@_norm.defjvp
def _norm_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    length = _norm(*primals)
    v, dv = (
        (primals[0], tangents[0]) if primals[2] is None else jax.jvp(add_scaled, primals, tangents)
    )
    return length, dot(scale(1 / nonzero(length), v), dv)


def norm(x: Tree) -> jax.Array:
    """The Euclidean norm, free of overflow and underflow, with derivative zero at zero."""
    return _norm(working(x), None, None)


def norm_of_sum(x: Tree, factor: Any, y: Tree) -> jax.Array:
    """`norm(x + factor * y)`, without a buffer for the sum."""
    return _norm(x, scalar(factor, x), y)


def stored(tree: Tree) -> Tree:
    """`tree`, marked so that later work reads it instead of computing it again.

    Computing it again would keep the old state alive, and so force a copy of it.
    """
    return jax.lax.optimization_barrier(tree) if is_large(tree) else tree


def after(done: Tree, x: Tree) -> Tree:
    """`x`, made to wait for the `stored` tree `done`, so that it can overwrite its inputs."""
    if not is_large(done):
        return x
    return jax.tree.map(lambda d, v: jnp.where(jnp.isnan(d), d, v), done, x)


def mix(x: Tree, y: Tree, weight: Any) -> Tree:
    """`(1 - weight) * x + weight * y`, exact where the two agree and at weight 1."""

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(weight == 1, b, a + jnp.asarray(weight, a.dtype) * (b - a))

    return jax.tree.map(leaf, x, y)


def average(mean: Tree, x: Tree, weight: Any, count: jax.Array) -> Tree:
    """Adds term number `count` to a running mean: a `mix` that does not stall.

    In float32 the increment of a long mean falls below half a unit in the last place,
    and rounding to nearest would drop it every time. So the sum is rounded the other
    way with a frequency equal to the fraction lost, on a golden-ratio schedule. That
    removes the bias without the extra buffer of a compensated sum.
    """
    if real_dtype(mean) == np.float64:
        return mix(mean, x, weight)
    turn = count.astype(jnp.uint32) * np.uint32(2654435769)
    gain = 2.0**31 / (turn.astype(jnp.float32) + 1)
    one_place = 0.6 * float(np.finfo(np.float32).eps)

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(a):
            return jax.lax.complex(leaf(a.real, b.real), leaf(a.imag, b.imag))
        increment = jnp.asarray(weight, a.dtype) * (b - a)
        rounded = a + increment
        lost, reach = increment - (rounded - a), one_place * jnp.abs(rounded)
        nudge = jax.lax.stop_gradient(jnp.clip(gain * lost, -reach, reach))
        between = jnp.clip(rounded + nudge, jnp.minimum(a, b), jnp.maximum(a, b))
        return jnp.where(weight == 1, b, rounded + jax.lax.stop_gradient(between - rounded))

    return jax.tree.map(leaf, mean, x)
