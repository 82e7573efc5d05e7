"""The lengths and angles by which `auto` steers, all in its units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto_geometry import Euclidean, divide


class Reading(NamedTuple):
    """What a gradient g says beside the one before it, p.

    Attributes:
      surprise: s, the length of g - p.
      size: the length of g.
      speed: the length of the momentum z - y, in radii.
      movers: the number of coordinates in which g is not zero.
    """

    surprise: jax.Array
    size: jax.Array
    speed: jax.Array
    movers: jax.Array


class Course(NamedTuple):
    """Where a step of the leader has led.

    Attributes:
      stride: the length of that step.
      distance: the length of the travel.
      uphill: the cosine between the momentum and the gradient mapping.
      straightness: the cosine between the momentum and the travel.
      alignment: the squared cosine between the step and the travel, over that of a random step.
    """

    stride: jax.Array
    distance: jax.Array
    uphill: jax.Array
    straightness: jax.Array
    alignment: jax.Array


def _momentum(it: AutoIterates) -> Tree:
    """z - y, as a multiple of the radius, which keeps its squares in range.

    Until an epoch's second step it is zero but for rounding, which misleads.
    """
    factor = jnp.where(it.age > 1, 1 / _tree.unit_for(it.radius), 0)
    return _tree.scale(factor, _tree.sub(it.leader, it.average))


def active(grads: Tree) -> Tree:
    """1 where a gradient is not zero, and 0 elsewhere."""
    return jax.tree.map(lambda g: (g != 0).astype(g.real.dtype), grads)


def read(geometry: Euclidean, it: AutoIterates, grads: Tree, peak: jax.Array) -> Reading:
    """Compares `grads`, whose largest entry is `peak`, with the gradient before it."""
    units, steep = geometry.units(it.frame), _tree.unit_for(jnp.maximum(peak, it.root))
    scaled, change = (
        _tree.scale(units, _tree.scale(1 / steep, g))
        for g in (grads, _tree.sub(grads, it.previous))
    )
    speed, size, surprise, count = geometry.measure(
        (divide(_momentum(it), units),), (scaled, change), active(grads)
    )
    return Reading(steep * surprise, steep * size, speed, count)


def shares(geometry: Euclidean, it: AutoIterates, grads: Tree, seen: Reading) -> tuple[Tree, Tree]:
    """Each coordinate's share of the squared surprise, and of the squared speed."""
    units, steep = geometry.units(it.frame), _tree.unit_for(seen.surprise)
    factor = 1 / steep / _tree.nonzero(seen.surprise / steep)
    change = _tree.scale(units, _tree.scale(factor, _tree.sub(grads, it.previous)))
    motion = _tree.scale(1 / _tree.nonzero(seen.speed), divide(_momentum(it), units))
    return _tree.products(change, change), _tree.products(motion, motion)


def course(geometry: Euclidean, it: AutoIterates, leader: Tree, travel: Tree) -> Course:
    """Measures the step from `it` to a new `leader` and `travel`."""
    units, radius = geometry.units(it.frame), _tree.unit_for(it.radius)
    momentum, descent = _momentum(it), _tree.scale(1 / radius, _tree.sub(it.leader, leader))
    travel = _tree.scale(1 / radius, travel)
    speed, stride, distance, uphill, onward, along = geometry.measure(
        (divide(momentum, units), divide(descent, units), travel),
        (),
        divide(_tree.products(momentum, descent), _tree.products(units, units)),
        divide(_tree.products(momentum, travel), units),
        divide(_tree.products(descent, travel), units),
    )
    cosines = uphill / _tree.nonzero(speed * stride), onward / _tree.nonzero(speed * distance)
    alignment = float(_tree.size(leader)) * (along / _tree.nonzero(stride * distance)) ** 2
    return Course(radius * stride, radius * distance, *cosines, alignment)
