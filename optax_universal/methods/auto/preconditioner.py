"""An adaptive diagonal preconditioner u², learnt from gradient differences.

A coordinate's scaling u settles where its share of the gradient difference equals its share of the
momentum. That is a diagonal secant condition: on a separable quadratic it makes all curvatures
equal.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto import measures
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import GradientNorms
from optax_universal.methods.auto_geometry import Diagonal, Euclidean, divide

# The scaling changes at the rate RATE / (t + RATE_OFFSET): quickly at first, then ever less, so
# that the metric settles.
RATE, RATE_OFFSET = 10.0, 50.0
# Kinks and noise make the momentum a poor guide. Then up to this fraction of a coordinate's share
# of it is replaced by an equal share, as in AdaGrad.
ADAGRAD_WEIGHT = 0.65


def update(
    geometry: Euclidean,
    it: AutoIterates,
    gradient: Callable[[], Tree],
    norms: GradientNorms,
    t: jax.Array,
    fresh: jax.Array,
) -> AutoIterates:
    """The iterates with a new scaling. Only a `fresh` gradient, after a move, changes it."""
    if not isinstance(geometry, Diagonal):
        return it
    rate = RATE / (t + RATE_OFFSET)
    nonsmoothness = norms.difference / _tree.nonzero(jnp.maximum(norms.difference, it.slope))
    adagrad_weight = ADAGRAD_WEIGHT * it.by_noise(nonsmoothness, 1)

    def scaling() -> Tree:
        grads = gradient()
        differences, motion = measures.coordinate_shares(geometry, it, grads, norms)
        increase = _tree.scale(rate * norms.nonzeros * (1 - adagrad_weight), motion)
        increase = _tree.add_scaled(increase, rate * adagrad_weight, measures.support(grads))
        decrease = _tree.scale(rate * norms.nonzeros, differences)
        return geometry.update_scaling(it.frame, increase, decrease)

    updates = fresh & (norms.difference > 0) & (norms.momentum_norm > 0)
    # The displacement is stored in scaled coordinates, so it is converted to the new scaling.
    it = _tree.when(updates, lambda: it._replace(travel=_tree.scale(it.frame, it.travel)), it)
    it = _tree.when(updates, lambda: it._replace(frame=scaling()), it)
    return _tree.when(updates, lambda: it._replace(travel=divide(it.travel, it.frame)), it)
