"""Adaptive restart, which gives an accelerated method linear convergence.

The test is a gradient scheme (O'Donoghue and Candès, 2015): the momentum points uphill. It applies
to deterministic gradients only. An *epoch* is the steps between two restarts, and m is the norm of
the gradient mapping.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import StepMeasures

# Restart if the momentum points uphill and m has decreased to this fraction of its value at the
# last restart.
SUFFICIENT_DECREASE = 0.2
# Restart on an overshoot: the cosine between the momentum and the gradient mapping is above the
# first, and the epoch is at least the second, as a fraction of the run.
OVERSHOOT, OVERSHOOT_AGE = 0.9, 0.3
# At a kink m never decreases, so an epoch also ends when it is this fraction of the run.
MAX_EPOCH_FRACTION = 0.7
# Restart on divergence: at this age or more, m is this many times its value at the last restart.
# Among kinks a coordinate with a large scaling can make the radius grow on its own oscillation, and
# throw the answer off. m must also be this fraction of the largest gradient entry so far, which
# late in a smooth run it is not.
DIVERGENCE, DIVERGENCE_AGE, DIVERGENCE_FLOOR = 4.0, 200, 0.1
# The factor on the radius: after sufficient decrease, when the solution is near, and otherwise.
RADIUS_AFTER_DECREASE, RADIUS_AFTER_RESTART = 0.03, 0.25
# The next step size is the answer's last, times this unless the epoch only ended for its length.
STEP_AFTER_OSCILLATION = 0.5
# On an entropic domain, an m above this fraction of the largest gradient entry so far shows that
# the run has not converged.
STALL_THRESHOLD = 1e-3


def restart_if_due(
    it: AutoIterates, measured: StepMeasures, step: jax.Array, t: jax.Array, euclidean: bool
) -> AutoIterates:
    """The iterates, with the age 0 on a restart. The caller then resets the leader to the answer.

    Args:
      it: the iterates after a step.
      measured: the measures of that step.
      step: what its gradient was multiplied by in the answer.
      t: the number of gradients so far.
      euclidean: whether the geometry is.
    """
    decreased = (measured.uphill_cosine > 0) & (it.slope < SUFFICIENT_DECREASE * it.record)
    overshot = (measured.uphill_cosine > OVERSHOOT) & (it.k >= OVERSHOOT_AGE * t)
    diverged = it.slope > jnp.maximum(DIVERGENCE * it.record, DIVERGENCE_FLOOR * it.ceiling)
    overshot |= diverged & (it.k >= DIVERGENCE_AGE)
    due = ~it.noisy & (decreased | overshot | (it.k >= MAX_EPOCH_FRACTION * t))

    # A step that was lost in rounding is no reason for a smaller one.
    eps = jnp.finfo(t.dtype).eps
    moved = (measured.distance > 0) & (measured.step_length > eps**0.75 * it.radius)
    shrinkage = jnp.where(decreased, RADIUS_AFTER_DECREASE, RADIUS_AFTER_RESTART)
    radius = it.radius * jnp.where(moved, shrinkage, 1)
    if not euclidean:
        # An entry near zero has far to go before it shows in the displacement.
        stalled = ~decreased & (it.slope > STALL_THRESHOLD * it.ceiling)
        radius = jnp.maximum(radius, jnp.where(stalled, _reduce.norm(it.average) / 2, 0))
    step *= jnp.where(decreased | overshot, STEP_AFTER_OSCILLATION, 1)
    restarted = it._replace(
        radius=radius,
        root=radius / _tree.nonzero(step),
        record=it.slope,
        age=jnp.int32(0),
    )
    return _tree.select(due, restarted, it)
