"""Learns a unit of length for each coordinate.

A unit settles where its coordinate's share of the gradient's change equals its share of the
motion, which on a separable quadratic makes all curvatures equal.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import Reading
from optax_universal.methods.auto_geometry import Euclidean, divide

# Units change at the rate RATE / (t + PATIENCE): quickly at first, then ever less, so that the
# metric settles.
RATE, PATIENCE = 10.0, 50.0
# Kinks and noise make the motion a poor guide. Then up to this part of a coordinate's share of
# it is replaced by an equal share, as in AdaGrad.
EVENNESS = 0.65


def _evidence(it: AutoIterates, seen: Reading, rate: jax.Array) -> tuple[Tree, Tree]:
    """How strongly each coordinate asks for a longer unit, and for a shorter one."""
    roughness = seen.surprise / _tree.nonzero(jnp.maximum(seen.surprise, it.slope))
    evenness = EVENNESS * it.either(roughness, 1)
    longer = _tree.scale(rate * seen.movers * (1 - evenness), seen.motion_shares)
    longer = _tree.add_scaled(longer, rate * evenness, seen.active)
    return longer, _tree.scale(rate * seen.movers, seen.change_shares)


def learnt(
    geometry: Euclidean, it: AutoIterates, seen: Reading, t: jax.Array, repeat: jax.Array
) -> AutoIterates:
    """The iterates in new units. A `repeat` follows no motion, and so teaches nothing."""
    informative = (seen.surprise > 0) & (seen.speed > 0) & ~repeat
    rate = jnp.where(informative, RATE / (t + PATIENCE), 0)
    frame = geometry.learn(it.frame, *_evidence(it, seen, rate))
    travel = divide(_tree.scale(geometry.units(it.frame), it.travel), geometry.units(frame))
    return it._replace(frame=frame, travel=travel)
