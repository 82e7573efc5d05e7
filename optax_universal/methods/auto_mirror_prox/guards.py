"""Keeps a step that is too long, or an operator that is not finite, from spoiling the run.

Between iterations, `point` is a query at which the operator was finite, and `hint` its value.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto_mirror_prox import step_size
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates

# No step may be longer than this many radii, which is the most that the radius grows at once.
REACH = 2.0
# Up to this multiple of the floor, a step size needs no smoothness to justify it.
NEAR_FLOOR = 1.5
# One dropped iteration shrinks the step size by no more than this: up a steep wall the
# correction overstates the curvature.
HARSHEST = 0.1
# The factor on the step size and the radius after an operator that was not finite.
RETREAT = 0.25
# The evaluations in a row that may be NaN or infinite. Half of them are at a point that was good.
SETBACKS = 12


def cut_short(it: AutoMirrorProxIterates, x: Tree, advance: jax.Array) -> AutoMirrorProxIterates:
    """The iterates with the second query at `x`, or on the way if that is out of reach."""
    too_far = advance > REACH * it.radius
    cut = jnp.where(too_far, REACH * it.radius / _tree.nonzero(advance), 1)
    it = _tree.select(too_far, step_size.slowed(it, cut), it)
    return it._replace(point=_tree.mix(it.anchor, x, cut))


def is_harmful(it: AutoMirrorProxIterates, trial: step_size.IterationNorms) -> jax.Array:
    """Whether an iteration may have led away from the solution by more than the floor allows.

    Its squared distance grows by at most `correction**2 - advance**2`. Accepting such growth
    would raise the radius, which would allow more of it.
    """
    unstable = (trial.correction > trial.advance) & (
        it.step_size > NEAR_FLOOR * step_size.floor(it)
    )
    return unstable | (trial.correction > REACH * jnp.maximum(trial.advance, it.radius))


def dropped(it: AutoMirrorProxIterates, trial: step_size.IterationNorms) -> AutoMirrorProxIterates:
    """The iterates to try the iteration again with a shorter step."""
    return step_size.slowed(it, jnp.maximum(trial.factor(), HARSHEST))._replace(point=it.anchor)


def stepped_back(
    it: AutoMirrorProxIterates, good: Tree, count: jax.Array
) -> AutoMirrorProxIterates:
    """A new, more cautious epoch from the last `good` query, or NaN if that cannot help.

    The old epoch's mean would be held near its long, early steps, and its radius undo the caution.
    """
    setbacks = jnp.maximum(-it.last_residual, 0) + 1
    good = _tree.scale(jnp.where((count == 0) | (setbacks > SETBACKS), jnp.nan, 1), good)
    return it._replace(
        anchor=good,
        point=good,
        average=good,
        start=good,
        step_size=RETREAT * it.step_size,
        radius=RETREAT * it.radius,
        last_residual=-setbacks,
        last_length=0 * it.last_length,
        epoch=_tree.zeros(it.epoch),
    )


def recovered(it: AutoMirrorProxIterates) -> AutoMirrorProxIterates:
    """The iterates after a finite operator, which ends a row of setbacks."""
    return it._replace(last_residual=jnp.maximum(it.last_residual, 0))
