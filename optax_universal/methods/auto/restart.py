"""Ends an epoch of exact gradients, which turns acceleration into linear convergence."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto.measures import Course

# An epoch has gained if the momentum points uphill and the slope is this part of the record.
GAIN = 0.2
# It has overshot if the momentum is this close to straight uphill, and it is this part of the run.
OVERSHOOT, OVERSHOOT_AGE = 0.9, 0.3
# At a kink the slope never falls, so an epoch also ends when it is this part of the run.
LONGEST = 0.7
# It has diverged if, at this age or more, the slope is this many times the record. Among kinks a
# coordinate with a long unit can make the radius feed on its own swings, and throw the answer off.
# The slope must also be this part of the ceiling, which late in a smooth run it is not.
DIVERGENCE, DIVERGENCE_AGE, DIVERGENCE_STEEPNESS = 4.0, 200, 0.1
# The part of the radius that is kept: after a gain, when the solution is near, and otherwise.
AFTER_GAIN, KEPT = 0.03, 0.25
# The next step is the answer's last, times this if the epoch ended in a swing.
STEP_AFTER_SWING = 0.5
# On an entropic domain, a slope above this part of the ceiling shows that the run is not done.
UNFINISHED = 1e-3


def if_over(
    it: AutoIterates, course: Course, step: jax.Array, t: jax.Array, euclidean: bool
) -> AutoIterates:
    """The iterates, with the age 0 if the epoch is over. The leader then has to join the answer.

    Args:
      it: the iterates after a step.
      course: the measures of that step.
      step: what its gradient was multiplied by in the answer.
      t: the number of gradients so far.
      euclidean: whether the geometry is.
    """
    gained = (course.uphill > 0) & (it.slope < GAIN * it.record)
    overshot = (course.uphill > OVERSHOOT) & (it.k >= OVERSHOOT_AGE * t)
    steep = it.slope > jnp.maximum(DIVERGENCE * it.record, DIVERGENCE_STEEPNESS * it.ceiling)
    overshot |= steep & (it.k >= DIVERGENCE_AGE)
    over = ~it.noisy & (gained | overshot | (it.k >= LONGEST * t))

    # A step that was lost in rounding is no reason for a smaller one.
    moved = (course.distance > 0) & (course.stride > jnp.finfo(t.dtype).eps ** 0.75 * it.radius)
    kept = jnp.where(gained, AFTER_GAIN, KEPT)
    radius = it.radius * jnp.where(moved, kept, 1)
    if not euclidean:
        # An entry near zero has far to go before it shows in the travel.
        stuck = ~gained & (it.slope > UNFINISHED * it.ceiling)
        radius = jnp.maximum(radius, jnp.where(stuck, _reduce.norm(it.average) / 2, 0))
    step *= jnp.where(gained | overshot, STEP_AFTER_SWING, 1)
    restarted = it._replace(
        radius=radius,
        root=radius / _tree.nonzero(step),
        record=it.slope,
        age=jnp.int32(0),
    )
    return _tree.select(over, restarted, it)
