"""Adaptive preconditioning from gradient differences: the diagonal u², and the dense factor Q.

With deterministic gradients, a coordinate's scaling u settles where its share of the gradient
difference equals its share of the momentum. That is a diagonal secant condition: on a separable
quadratic it makes all curvatures equal. Noise makes the momentum a poor guide, and u then follows
the size of the differences alone, as in AdaGrad. Where there is a dense factor, it takes over.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto import measures, step_size
from optax_universal.methods.auto.dense_geometry import Dense
from optax_universal.methods.auto.measures import Norms
from optax_universal.methods.auto.variables import AutoVariables
from optax_universal.methods.auto.whitening import Whitening
from optax_universal.methods.auto_geometry import Diagonal, Euclidean

# Gradient t has the weight c / (t + c), so that the metric settles. Under noise a larger c would
# correlate the metric with the gradients that it multiplies, which biases the answer.
RATE, NOISY_RATE = 12.0, 4.0
# Kinks too make the momentum a poor guide. Then up to this fraction of a coordinate's share of it
# is replaced by an equal share.
ADAGRAD_WEIGHT = 0.75


def update(
    geometry: Euclidean,
    it: AutoVariables,
    gradient: Callable[[], Tree],
    norms: Norms,
    t: jax.Array,
    fresh: jax.Array,
) -> AutoVariables:
    """The variables with a new preconditioner, if the gradient is `fresh` from a move."""
    if not isinstance(geometry, Diagonal):
        return it
    forgetting = it.by_noise(RATE, NOISY_RATE)
    rate = forgetting / (t + forgetting)
    fresh &= (norms.difference > 0) & ~step_size.is_near_underflow(it)

    def difference() -> Tree:
        return _tree.scale(it.frame, measures.relative_difference(it, gradient(), norms.unit))

    def whitened() -> Whitening:
        relative = _flat.gather(difference()) * (norms.unit / _tree.nonzero(it.noise_level))
        return it.whitening.updated(relative, t, rate)

    def rescaled() -> AutoVariables:
        largest = _tree.nonzero(jnp.maximum(norms.difference, it.mapping_norm))
        equal = it.by_noise(ADAGRAD_WEIGHT * norms.difference / largest, 1)
        momentum = _tree.scale(1 / _tree.unit_for(norms.momentum), _tree.sub(it.leader, it.average))
        momentum = Diagonal.primal(geometry, it.frame, momentum)
        total = rate * norms.nonzeros
        increase = _tree.scale(total * (1 - equal), _tree.products(momentum, momentum))
        increase = _tree.add_scaled(increase, rate * equal, measures.support(gradient()))
        squares = measures.weighted_squares(geometry, it, difference())
        decrease = _tree.scale(total / _tree.nonzero(norms.weighted_sum), squares)
        return it._replace(frame=geometry.update_scaling(it.frame, increase, decrease))

    if not isinstance(geometry, Dense):
        return _tree.when(fresh & (it.noisy | (norms.momentum > 0)), rescaled, it)
    whitening = _tree.select_rarely(fresh & it.noisy, whitened, it.whitening)
    it = _tree.when(fresh & ~it.noisy & (norms.momentum > 0), rescaled, it)
    return it._replace(whitening=whitening)
