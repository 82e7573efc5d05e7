"""Euclidean projection onto the simplex by Michelot's algorithm, and linear maximisation on it."""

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
def project_simplex(x: Tree, total: jax.Array, weights: Tree | None, axis: int | None) -> Tree:
    """`max(x - threshold / weights, 0)`, at the threshold where it sums to `total`.

    The sum is convex and piecewise linear in the threshold, so Newton's method from below
    (Michelot's pivoting) reaches the root in a few passes. The search is hidden from
    differentiation; one more Newton step on the result carries the exact derivative
    and removes the rounding error of the sum.
    """
    tree_map = jax.tree.map
    unweighted = weights is None
    if unweighted:
        weights = tree_map(lambda _: 1.0, x)
    breakpoints = tree_map(lambda v, w: v * w, x, weights)
    fixed_breakpoints, fixed_weights, mass = jax.lax.stop_gradient((breakpoints, weights, total))

    def lower_bound(points: Tree, highest: jax.Array) -> jax.Array:
        if unweighted:
            return highest - mass
        return group_max(tree_map(lambda h, w: h - mass * w, points, fixed_weights), axis)

    def derivatives(points: Tree, threshold: jax.Array, scales: Tree) -> Tree:
        return tree_map(
            lambda h, w: jnp.where(h < threshold, 0, jnp.ones_like(h) / w), points, scales
        )

    # Far from the origin the entries that matter lie within a factor 2 of the largest,
    # where subtracting it is exact. Near the origin it would erase the small ones.
    top = group_max(fixed_breakpoints, axis)
    shift = jnp.where(jnp.abs(top) > 2 * (top - lower_bound(fixed_breakpoints, top)), top, 0)
    shifted = tree_map(lambda h: h - shift, fixed_breakpoints)

    def pivot(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        threshold, last_derivative, _ = carry
        above = tree_map(lambda h, w: jnp.maximum(h - threshold, 0) / w, shifted, fixed_weights)
        current_sum, derivative = _group_sums(
            above, derivatives(shifted, threshold, fixed_weights), axis
        )
        newton_step = jnp.maximum(current_sum - mass, 0) / derivative
        return (
            jnp.minimum(threshold + newton_step, top - shift),
            derivative,
            jnp.any(derivative < last_derivative),
        )

    threshold = lower_bound(shifted, top - shift)
    start = (threshold, jnp.full_like(threshold, jnp.inf), jnp.asarray(True))
    threshold, _, _ = jax.lax.while_loop(lambda carry: carry[2], pivot, start)

    sensitivities = derivatives(shifted, threshold, weights)
    y = tree_map(
        lambda h, s: jnp.where(s == 0, 0, (h - shift) - threshold) * s,
        breakpoints,
        sensitivities,
    )
    current_sum, derivative = _group_sums(y, sensitivities, axis)
    correction = (current_sum - total) / derivative
    y = tree_map(lambda v, s: v - correction * s, y, sensitivities)
    clipped = tree_map(lambda v: jnp.where(v < 0, 0, v), y)
    if unweighted:
        return clipped
    # An entry of small weight magnifies the rounding of the threshold, and may be far below 0.
    added_mass = group_sum(tree_map(jnp.subtract, clipped, y), axis)
    return tree_map(lambda v: v / (1 + added_mass / _tree.nonzero(total)), clipped)


def optimal_face_centre(scores: Tree, total: jax.Array, axis: int | None) -> Tree:
    """The centre of the optimal face: `total` split equally among the highest `scores`."""
    # Computed once: a copy that the compiler rounded differently would not equal the maximum.
    scores = jax.lax.optimization_barrier(scores)
    best = group_max(scores, axis)
    is_maximal = jax.tree.map(lambda s: (s == best).astype(s.dtype), scores)
    share = total / group_sum(is_maximal, axis)
    return jax.tree.map(lambda w: w * share, is_maximal)
