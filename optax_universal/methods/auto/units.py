"""Learns a unit of length for each coordinate.

A unit settles where its coordinate's share of the gradient's change equals its share of the
motion, which on a separable quadratic makes all curvatures equal.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto import measures
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import Reading
from optax_universal.methods.auto_geometry import Diagonal, Euclidean, divide

# Units change at the rate RATE / (t + PATIENCE): quickly at first, then ever less, so that the
# metric settles.
RATE, PATIENCE = 10.0, 50.0
# Kinks and noise make the motion a poor guide. Then up to this part of a coordinate's share of
# it is replaced by an equal share, as in AdaGrad.
EVENNESS = 0.65


def learnt(
    geometry: Euclidean,
    it: AutoIterates,
    gradient: Callable[[], Tree],
    seen: Reading,
    t: jax.Array,
    fresh: jax.Array,
) -> AutoIterates:
    """The iterates in new units. Only a `fresh` gradient, which follows a move, teaches any."""
    if not isinstance(geometry, Diagonal):
        return it
    rate = RATE / (t + PATIENCE)
    roughness = seen.surprise / _tree.nonzero(jnp.maximum(seen.surprise, it.slope))
    evenness = EVENNESS * it.either(roughness, 1)

    def frame() -> Tree:
        grads = gradient()
        change, motion = measures.shares(geometry, it, grads, seen)
        longer = _tree.scale(rate * seen.movers * (1 - evenness), motion)
        longer = _tree.add_scaled(longer, rate * evenness, measures.active(grads))
        return geometry.learn(it.frame, longer, _tree.scale(rate * seen.movers, change))

    learns = fresh & (seen.surprise > 0) & (seen.speed > 0)
    # The travel leaves the old units, and enters the new.
    it = _tree.when(learns, lambda: it._replace(travel=_tree.scale(it.frame, it.travel)), it)
    it = _tree.when(learns, lambda: it._replace(frame=frame()), it)
    return _tree.when(learns, lambda: it._replace(travel=divide(it.travel, it.frame)), it)
