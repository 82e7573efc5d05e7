"""Projection onto a simplex without sorting, and its vertices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree


def group_sum(x: Tree, axis: int | None) -> jax.Array:
    """The sum over a whole tree, or along `axis` of one array."""
    return _reduce.total(x) if axis is None else jnp.sum(x, axis, keepdims=True)


def _group_sums(x: Tree, y: Tree, axis: int | None) -> tuple[jax.Array, ...]:
    return _reduce.totals(x, y) if axis is None else (group_sum(x, axis), group_sum(y, axis))


def group_max(x: Tree, axis: int | None) -> jax.Array:
    """The maximum over a whole tree, or along `axis` of one array."""
    return _reduce.largest(x) if axis is None else jnp.max(x, axis, keepdims=True)


@functools.partial(jax.jit, static_argnames="axis")
def onto_simplex(x: Tree, total: jax.Array, weights: Tree | None, axis: int | None) -> Tree:
    """`max(x - level / weights, 0)` at the level where it sums to `total`.

    The sum is convex and piecewise linear in the level, so Newton's method from below
    (Michelot's pivoting) reaches the root in a few passes. The search is hidden from
    differentiation; one more Newton step on the result carries the exact derivative
    and removes the rounding error of the sum.
    """
    each = jax.tree.map
    even = weights is None
    if even:
        weights = each(lambda _: 1.0, x)
    heights = each(lambda v, w: v * w, x, weights)
    fixed_heights, fixed_weights, mass = jax.lax.stop_gradient((heights, weights, total))

    def lowest_level(tops: Tree, highest: jax.Array) -> jax.Array:
        if even:
            return highest - mass
        return group_max(each(lambda h, w: h - mass * w, tops, fixed_weights), axis)

    def slopes(tops: Tree, level: jax.Array, scales: Tree) -> Tree:
        return each(lambda h, w: jnp.where(h < level, 0, jnp.ones_like(h) / w), tops, scales)

    # Far from the origin the entries that matter lie within a factor 2 of the largest,
    # where subtracting it is exact. Near the origin it would erase the small ones.
    top = group_max(fixed_heights, axis)
    shift = jnp.where(jnp.abs(top) > 2 * (top - lowest_level(fixed_heights, top)), top, 0)
    shifted = each(lambda h: h - shift, fixed_heights)

    def pivot(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        level, last_slope, _ = carry
        above = each(lambda h, w: jnp.maximum(h - level, 0) / w, shifted, fixed_weights)
        held, slope = _group_sums(above, slopes(shifted, level, fixed_weights), axis)
        rise = jnp.maximum(held - mass, 0) / slope
        return jnp.minimum(level + rise, top - shift), slope, jnp.any(slope < last_slope)

    level = lowest_level(shifted, top - shift)
    start = (level, jnp.full_like(level, jnp.inf), jnp.asarray(True))
    level, _, _ = jax.lax.while_loop(lambda carry: carry[2], pivot, start)

    shares = slopes(shifted, level, weights)
    y = each(
        lambda h, share: jnp.where(share == 0, 0, (h - shift) - level) * share, heights, shares
    )
    held, slope = _group_sums(y, shares, axis)
    excess = (held - total) / slope
    y = each(lambda v, share: v - excess * share, y, shares)
    clipped = each(lambda v: jnp.where(v < 0, 0, v), y)
    if even:
        return clipped
    # An entry of small weight magnifies the rounding of the level, and may have gone far below 0.
    gained = group_sum(each(jnp.subtract, clipped, y), axis)
    return each(lambda v: v / (1 + gained / _tree.nonzero(total)), clipped)


def best_face(scores: Tree, total: jax.Array, axis: int | None) -> Tree:
    """`total` shared equally among the entries with the highest score."""
    # Computed once: a copy that the compiler rounded differently would not equal the maximum.
    scores = jax.lax.optimization_barrier(scores)
    best = group_max(scores, axis)
    winners = jax.tree.map(lambda s: (s == best).astype(s.dtype), scores)
    share = total / group_sum(winners, axis)
    return jax.tree.map(lambda w: w * share, winners)
