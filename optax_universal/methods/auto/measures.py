"""Norms and cosines in the preconditioned metric, from which `auto` adapts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto_geometry import Euclidean, divide


class GradientNorms(NamedTuple):
    """The norms that compare a gradient g with the one before it, p.

    Attributes:
      difference: s, the norm of the gradient difference g - p.
      gradient_norm: the norm of g.
      momentum_norm: the norm of the momentum z - y, over the radius.
      nonzeros: the number of coordinates in which g is not zero.
    """

    difference: jax.Array
    gradient_norm: jax.Array
    momentum_norm: jax.Array
    nonzeros: jax.Array


class StepMeasures(NamedTuple):
    """The norms and cosines of one step of the leader.

    Attributes:
      step_length: the norm of that step.
      distance: the norm of the answer's displacement.
      uphill_cosine: the cosine between the momentum and the gradient mapping.
      displacement_cosine: the cosine between the momentum and the displacement.
      alignment: the squared cosine between the step and the displacement, over its expectation for
        a random step.
    """

    step_length: jax.Array
    distance: jax.Array
    uphill_cosine: jax.Array
    displacement_cosine: jax.Array
    alignment: jax.Array


def _momentum(it: AutoIterates) -> Tree:
    """z - y, as a multiple of the radius, which keeps its squares in range.

    Until an epoch's second step it is zero but for rounding, which misleads.
    """
    factor = jnp.where(it.age > 1, 1 / _tree.unit_for(it.radius), 0)
    return _tree.scale(factor, _tree.sub(it.leader, it.average))


def support(grads: Tree) -> Tree:
    """1 where a gradient is not zero, and 0 elsewhere."""
    return jax.tree.map(lambda g: (g != 0).astype(g.real.dtype), grads)


def gradient_norms(
    geometry: Euclidean, it: AutoIterates, grads: Tree, peak: jax.Array
) -> GradientNorms:
    """Compares `grads`, whose largest entry is `peak`, with the gradient before it."""
    scaling, magnitude = geometry.scaling(it.frame), _tree.unit_for(jnp.maximum(peak, it.root))
    scaled, differences = (
        _tree.scale(scaling, _tree.scale(1 / magnitude, g))
        for g in (grads, _tree.sub(grads, it.previous))
    )
    momentum_norm, gradient_norm, difference, count = geometry.measure(
        (divide(_momentum(it), scaling),), (scaled, differences), support(grads)
    )
    return GradientNorms(magnitude * difference, magnitude * gradient_norm, momentum_norm, count)


def coordinate_shares(
    geometry: Euclidean, it: AutoIterates, grads: Tree, norms: GradientNorms
) -> tuple[Tree, Tree]:
    """Each coordinate's share of the squared gradient difference, and of the squared momentum."""
    scaling, magnitude = geometry.scaling(it.frame), _tree.unit_for(norms.difference)
    factor = 1 / magnitude / _tree.nonzero(norms.difference / magnitude)
    differences = _tree.scale(scaling, _tree.scale(factor, _tree.sub(grads, it.previous)))
    motion = _tree.scale(1 / _tree.nonzero(norms.momentum_norm), divide(_momentum(it), scaling))
    return _tree.products(differences, differences), _tree.products(motion, motion)


def measure_step(
    geometry: Euclidean, it: AutoIterates, leader: Tree, displacement: Tree
) -> StepMeasures:
    """Measures the step from `it` to a new `leader` and `displacement`."""
    scaling, radius = geometry.scaling(it.frame), _tree.unit_for(it.radius)
    momentum, descent = _momentum(it), _tree.scale(1 / radius, _tree.sub(it.leader, leader))
    displacement = _tree.scale(1 / radius, displacement)
    momentum_norm, step_length, distance, *inner_products = geometry.measure(
        (divide(momentum, scaling), divide(descent, scaling), displacement),
        (),
        divide(_tree.products(momentum, descent), _tree.products(scaling, scaling)),
        divide(_tree.products(momentum, displacement), scaling),
        divide(_tree.products(descent, displacement), scaling),
    )
    uphill, momentum_along, step_along = inner_products
    cosines = (
        uphill / _tree.nonzero(momentum_norm * step_length),
        momentum_along / _tree.nonzero(momentum_norm * distance),
    )
    cosine = step_along / _tree.nonzero(step_length * distance)
    alignment = float(_tree.size(leader)) * cosine**2
    return StepMeasures(radius * step_length, radius * distance, *cosines, alignment)
