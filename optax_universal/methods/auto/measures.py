"""Norms and cosines in the preconditioned metric, from which `auto` adapts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.variables import AutoVariables
from optax_universal.methods.auto_geometry import Euclidean


class Norms(NamedTuple):
    """What is measured when a gradient g arrives.

    Attributes:
      difference: s, the norm of the gradient difference g - p.
      gradient: the norm of g.
      momentum: the norm of the momentum z - y.
      displacement: the norm of the next answer's displacement since the last restart.
      straightness: the cosine between that displacement and the momentum.
      nonzeros: the number of coordinates in which g is not zero.
      weighted_sum: the sum of the `weighted_squares` of the difference over `unit`.
      unit: a divisor that brings the gradients into the range where squares are safe.
    """

    difference: jax.Array
    gradient: jax.Array
    momentum: jax.Array
    displacement: jax.Array
    straightness: jax.Array
    nonzeros: jax.Array
    weighted_sum: jax.Array
    unit: jax.Array


def support(grads: Tree) -> Tree:
    """1 where a gradient is not zero, and 0 elsewhere."""
    return jax.tree.map(lambda g: (g != 0).astype(g.real.dtype), grads)


def relative_difference(it: AutoVariables, grads: Tree, unit: jax.Array) -> Tree:
    """(g - p) / `unit`."""
    return _tree.scale(1 / unit, _tree.sub(grads, it.previous))


def _relative_move(it: AutoVariables, end: Tree, start: Tree) -> Tree:
    """A move as a multiple of the radius, which keeps its squares in range."""
    return _tree.scale(1 / _tree.unit_for(it.radius), _tree.sub(end, start))


def weighted_squares(geometry: Euclidean, it: AutoVariables, difference: Tree) -> Tree:
    """The squares of a preconditioned gradient difference, which the diagonal scaling equalises."""

    def square(u: jax.Array, entry: jax.Array) -> jax.Array:
        # Under noise u² settles at the variance to the power -4/7. AdaGrad has -1/2, which leaves
        # badly scaled columns slow, and -1 gives rare features steps that are too long.
        return jnp.where(it.noisy, u * jnp.sqrt(u), 1) * _tree.products(entry, entry)

    return _tree.each(square, _tree.per_leaf(geometry.scaling(it.frame), difference), difference)


def measure_gradient(geometry: Euclidean, it: AutoVariables, grads: Tree, peak: jax.Array) -> Norms:
    """The norms for `grads`, whose largest entry is `peak`."""
    unit, radius = _tree.unit_for(jnp.maximum(peak, it.root)), _tree.unit_for(it.radius)
    difference = geometry.dual(it.frame, relative_difference(it, grads, unit))
    gradient = geometry.dual(it.frame, _tree.scale(1 / unit, grads))
    momentum = _relative_move(it, it.leader, it.average)
    # Under noise there are no restarts, and `memory` is no point.
    moved = _tree.scale(it.by_noise(1 / radius, 0), _tree.sub(it.average, it.memory))
    displacement = _tree.add_scaled(moved, it.averaging_weight(), momentum)
    momentum_norm, distance, difference_norm, gradient_norm, along, nonzeros, weighted = (
        geometry.measure(
            (geometry.primal(it.frame, momentum), geometry.primal(it.frame, displacement)),
            (difference, gradient),
            geometry.products(it.frame, momentum, displacement),
            support(grads),
            weighted_squares(geometry, it, difference),
        )
    )
    return Norms(
        unit * difference_norm,
        unit * gradient_norm,
        radius * momentum_norm,
        radius * distance,
        along / _tree.nonzero(momentum_norm * distance),
        nonzeros,
        weighted,
        unit,
    )


def measure_step(
    geometry: Euclidean, it: AutoVariables, norms: Norms, leader: Tree
) -> tuple[jax.Array, jax.Array]:
    """The length of the step to `leader`, and the cosine of its reverse with the momentum.

    That cosine is positive when the momentum points uphill.
    """
    radius = _tree.unit_for(it.radius)
    momentum = _relative_move(it, it.leader, it.average)
    ascent = _relative_move(it, it.leader, leader)
    length, uphill = geometry.measure(
        (geometry.primal(it.frame, ascent),), (), geometry.products(it.frame, momentum, ascent)
    )
    # Since `norms` was measured, the answer has moved towards the leader.
    momentum_norm = (1 - it.averaging_weight()) * norms.momentum / radius
    return radius * length, uphill / _tree.nonzero(momentum_norm * length)
