"""Adaptive restarts, which end a transient: abrupt with deterministic gradients, soft under noise.

The deterministic test is a gradient scheme (O'Donoghue and Candès, 2015): the momentum points
uphill. An *epoch* is the steps between two restarts, and m is the norm of the gradient mapping.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.auto import spike_guard, step_size
from optax_universal.methods.auto.variables import AutoVariables

# Restart if the momentum points uphill and m has decreased to this fraction of its value at the
# last restart.
SUFFICIENT_DECREASE = 0.15
# Restart on an overshoot, where the cosine between the momentum and the gradient mapping is above
# the first, or on divergence, where m has grown by the second. Among kinks a coordinate with a
# large scaling can make the radius grow on its own oscillation.
OVERSHOOT, DIVERGENCE = 0.9, 4.0
# An overshoot ends an epoch that is at least the first fraction of the run. At a kink m never
# decreases, so any epoch ends at the second.
MIN_EPOCH_FRACTION, MAX_EPOCH_FRACTION = 0.25, 0.7
# In this many steps after a restart the radius is still finding its size, and m may rightly grow.
GRACE_PERIOD = 200
# The factors on the radius, since the solution is now nearer. Without a sufficient decrease that is
# less sure, and among kinks a radius that is too small grows back slowly.
RADIUS_AFTER_DECREASE, RADIUS_AFTER_RESTART = 0.08, 0.25
# On an entropic domain, an m above this fraction of the largest gradient entry so far shows that
# the run has not converged.
STALL_THRESHOLD = 1e-3


def restart_if_due(
    it: AutoVariables, uphill_cosine: jax.Array, t: jax.Array, euclidean: bool
) -> AutoVariables:
    """The variables after a deterministic step, with the age 0 on a restart."""
    reference = jnp.where(it.reference == 0, it.mapping_norm, it.reference)
    it = it._replace(age=it.age + 1, reference=reference)
    decreased = (uphill_cosine > 0) & (it.mapping_norm < SUFFICIENT_DECREASE * reference)
    # Late in a smooth run m may grow too, but stays far below the largest gradient.
    diverged = it.mapping_norm > jnp.maximum(DIVERGENCE * reference, it.ceiling / spike_guard.SPIKE)
    fraction = jnp.where(uphill_cosine > OVERSHOOT, MIN_EPOCH_FRACTION, MAX_EPOCH_FRACTION)
    due = decreased | (diverged & (it.age >= GRACE_PERIOD)) | (it.age >= fraction * t)

    factor = jnp.where(decreased, RADIUS_AFTER_DECREASE, RADIUS_AFTER_RESTART)
    radius = it.radius * jnp.where(step_size.has_moved(it), factor, 1)
    if not euclidean:
        # An entry near zero has far to go before it shows in the displacement.
        stalled = ~decreased & (it.mapping_norm > STALL_THRESHOLD * it.ceiling)
        radius = jnp.maximum(radius, jnp.where(stalled, _reduce.norm(it.average) / 2, 0))
    # The next step size is the one with which the last gradient moved the answer. With huge
    # gradients at the rounding floor that can underflow, and S then stays.
    step = it.averaging_weight() * step_size.step(it)
    restarted = it._replace(
        radius=radius,
        root=jnp.where(step > 0, radius / _tree.nonzero(step), it.root),
        reference=it.mapping_norm,
        age=jnp.zeros_like(it.age),
    )
    return _tree.select(due, restarted, it)


def soft_restart(before: AutoVariables, after: AutoVariables, t: jax.Array) -> jax.Array:
    """The age after a noisy step: the steps so far, weighted by 1 / √(RS) against this one.

    RS, a distance times a gradient, measures the leader's excess loss. It is about constant once
    the noise dominates. While it falls the age stays small, so that the average and the step size
    forget the transient.
    """
    ratio = after.radius / before.radius * (after.root / _tree.nonzero(before.root))
    return jnp.minimum(before.age * jnp.sqrt(jnp.where(before.root > 0, ratio, 1)) + 1, t)
