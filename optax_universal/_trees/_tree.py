"""Vector arithmetic on pytrees.

`optax.tree` serves where it can. The functions here add what the methods rely on:
no change of dtype under any promotion rule, and means that do not stall.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._xla import _batching, _memory

Tree: TypeAlias = Any

# Up to this many leaves, tracing each costs less than setting up a cache.
_FEW_LEAVES = 4
# 2**32 over the golden ratio, whose multiples spread evenly over the 32-bit integers.
GOLDEN_RATIO_32 = np.uint32(2654435769)


def each(fn: Callable[..., Any], *trees: Tree) -> Tree:
    """`jax.tree.map`, for an `fn` of several operations. It is traced once for each shape."""
    few = len(jax.tree.leaves(trees[0])) <= _FEW_LEAVES
    return jax.tree.map(fn if few else jax.jit(fn, inline=True), *trees)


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
    """The machine epsilon of the least precise leaf."""
    return max((float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(tree)), default=0.0)


def working(tree: Tree) -> Tree:
    """`tree` in the precision of `real_dtype`, in which all iterates are kept."""
    real = real_dtype(tree)
    cplx = np.result_type(real, np.complex64)
    return jax.tree.map(lambda x: jnp.asarray(x, cplx if jnp.iscomplexobj(x) else real), tree)


_working = jax.jit(working)


def working_shapes(tree: Tree) -> Tree:
    """The shapes and dtypes of `working(tree)`."""
    return _working.eval_shape(tree)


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


def select_rarely(condition: jax.Array, x: Callable[[], Tree], y: Tree) -> Tree:
    """`select(condition, x(), y)`, for an `x` that is seldom needed and then alone computed."""
    return _batching.rarely(condition, x, y)


def when(condition: jax.Array, x: Callable[[], Tree], y: Tree) -> Tree:
    """`select(condition, x(), y)`, for an `x` that updates some of the variables `y`.

    On large trees it is a branch, which saves passes over them. It updates in place if no new
    variable needs the old value of another that changes.
    """
    if _memory.is_large(y):
        return _batching.rarely(condition, lambda: _memory.order_branches(x()), y)
    return select(condition, x(), y)


def products(x: Tree, y: Tree) -> Tree:
    """The terms of the real inner product."""
    return jax.tree.map(lambda a, b: jnp.real(jnp.conj(a) * b), x, y)


def nonzero(x: jax.Array) -> jax.Array:
    """`x` with ones in place of zeros, for use as a divisor. NaN stays NaN."""
    return jnp.where(x == 0, 1, x)


def sqrt(x: jax.Array) -> jax.Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def hypot(x: jax.Array, y: jax.Array) -> jax.Array:
    """`jnp.hypot`, with derivative zero at the origin, where the newest JAX has NaN."""
    origin = (x == 0) & (y == 0)
    return jnp.where(origin, 0, jnp.hypot(jnp.where(origin, 1, x), y))


def moving_rms(old: jax.Array, new: jax.Array, weight: jax.Array) -> jax.Array:
    """The root mean square `old`, with this `weight` on a `new` term. Nothing is squared."""
    return hypot(sqrt(1 - weight) * old, jnp.sqrt(weight) * new)


def unit_for(peak: jax.Array) -> jax.Array:
    """A divisor that brings numbers up to `peak` into the range where squares are safe."""
    floor = float(jnp.finfo(peak.dtype).tiny) * 2**16
    return jnp.clip(nonzero(jax.lax.stop_gradient(peak)), floor, 1 / floor)


def mix(x: Tree, y: Tree, weight: Any) -> Tree:
    """The convex combination with this `weight` on `y`, exact where they agree and at weight 1."""

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(weight == 1, b, a + jnp.asarray(weight, a.dtype) * (b - a))

    return each(leaf, x, y)


def _clamp(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """`jnp.clip` without its care for NaN, which would triple the instructions."""
    x = jax.lax.select(x > low, x, low)
    return jax.lax.select(x < high, x, high)


def average(mean: Tree, x: Tree, weight: Any, count: jax.Array) -> Tree:
    """Adds term number `count` to a running mean: a `mix` that does not stall.

    In float32 the increment of a long mean falls below half a unit in the last place,
    and rounding to nearest would drop it every time. So the sum is rounded the other
    way with a frequency equal to the fraction lost: stochastic rounding, with a golden-ratio
    sequence for the random numbers. That removes the bias without the extra buffer of a
    compensated sum.
    """
    if real_dtype(mean) == np.float64:
        return mix(mean, x, weight)
    dither = count.astype(jnp.uint32) * GOLDEN_RATIO_32
    gain = 2.0**31 / (dither.astype(jnp.float32) + 1)
    # Times a number, this is between 0.6 and 1.2 units in its last place, and so rounds to one.
    relative_ulp = 0.6 * float(np.finfo(np.float32).eps)

    def leaf(a: jax.Array, b: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(a):
            return jax.lax.complex(leaf(a.real, b.real), leaf(a.imag, b.imag))
        increment = jnp.asarray(weight, a.dtype) * (b - a)
        rounded = a + increment
        lost, ulp = increment - (rounded - a), relative_ulp * jnp.abs(rounded)
        nudged = rounded + _clamp(gain * lost, -ulp, ulp)
        between = _clamp(nudged, jax.lax.select(a < b, a, b), jax.lax.select(a > b, a, b))
        return jnp.where(weight == 1, b, rounded + jax.lax.stop_gradient(between - rounded))

    return each(leaf, mean, x)
