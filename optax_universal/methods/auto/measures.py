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
      change_shares: each coordinate's share of the squared surprise.
      motion_shares: its share of the squared speed.
      active: 1 where g is not zero.
      movers: the number of such coordinates.
    """

    surprise: jax.Array
    size: jax.Array
    speed: jax.Array
    change_shares: Tree
    motion_shares: Tree
    active: Tree
    movers: jax.Array


class Course(NamedTuple):
    """Where a step of the leader has led.

    Attributes:
      stride: the length of that step.
      distance: the length of the travel.
      uphill: the cosine between the momentum and the gradient mapping.
      straightness: the cosine between the momentum and the travel.
    """

    stride: jax.Array
    distance: jax.Array
    uphill: jax.Array
    straightness: jax.Array


def _in_radii(move: Tree, it: AutoIterates, units: Tree) -> Tree:
    """`move` in units and as a multiple of the radius, which keeps its squares in range."""
    return divide(_tree.scale(1 / _tree.unit_for(it.radius), move), units)


def _momentum(it: AutoIterates, units: Tree) -> Tree:
    """z - y, in radii. Until an epoch's second step it is zero but for rounding, which misleads."""
    begun = (it.age > 1).astype(it.radius.dtype)
    return _in_radii(_tree.scale(begun, _tree.sub(it.leader, it.average)), it, units)


def _shares(x: Tree, length: jax.Array) -> Tree:
    direction = _tree.scale(1 / _tree.nonzero(length), x)
    return _tree.products(direction, direction)


def read(geometry: Euclidean, it: AutoIterates, grads: Tree, peak: jax.Array) -> Reading:
    """Compares `grads`, whose largest entry is `peak`, with the gradient before it."""
    units, steep = geometry.units(it.frame), _tree.unit_for(jnp.maximum(peak, it.root))
    scaled, change = (
        _tree.scale(units, _tree.scale(1 / steep, g))
        for g in (grads, _tree.sub(grads, it.previous))
    )
    momentum = _momentum(it, units)
    active = jax.tree.map(lambda g: (g != 0).astype(peak.dtype), grads)
    speed, size, surprise, count = geometry.measure((momentum,), (scaled, change), active)
    shares = _shares(change, surprise), _shares(momentum, speed)
    return Reading(steep * surprise, steep * size, speed, *shares, active, count)


def course(geometry: Euclidean, it: AutoIterates, leader: Tree, travel: Tree) -> Course:
    """Measures the step from `it` to a new `leader` and `travel`."""
    units, radius = geometry.units(it.frame), _tree.unit_for(it.radius)
    momentum = _momentum(it, units)
    descent = _in_radii(_tree.sub(it.leader, leader), it, units)
    travel = _tree.scale(1 / radius, travel)
    products = _tree.products(momentum, descent), _tree.products(momentum, travel)
    speed, stride, distance, uphill, onward = geometry.measure(
        (momentum, descent, travel), (), *products
    )
    cosines = uphill / _tree.nonzero(speed * stride), onward / _tree.nonzero(speed * distance)
    return Course(radius * stride, radius * distance, *cosines)
