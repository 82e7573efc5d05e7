"""Step rejection and backtracking, for a step that is too long or a non-finite operator.

Between iterations, `point` is a query at which the operator was finite, and `hint` its value.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto_mirror_prox import step_size
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates

# A trust region: no step is longer than this many radii, the most that the radius grows at once.
TRUST_FACTOR = 2.0
# Up to this multiple of the floor, a step size needs no smoothness to justify it.
NEAR_FLOOR = 1.5
# A rejected iteration multiplies the step size by at least this: in a far steeper region the
# correction overstates the Lipschitz constant.
MIN_REDUCTION_FACTOR = 0.1
# The factor on the step size and the radius after an operator that was not finite.
BACKTRACKING = 0.25
# The consecutive evaluations that may be NaN or infinite. Half of them are at a point where the
# operator was finite before.
MAX_REJECTIONS = 12


def clip_extrapolation(
    it: AutoMirrorProxIterates, x: Tree, extrapolation: jax.Array
) -> AutoMirrorProxIterates:
    """The iterates with the second query at `x`, pulled back into the trust region."""
    too_far = extrapolation > TRUST_FACTOR * it.radius
    cut = jnp.where(too_far, TRUST_FACTOR * it.radius / _tree.nonzero(extrapolation), 1)
    it = _tree.select(too_far, step_size.reduce(it, cut), it)
    return it._replace(point=_tree.mix(it.anchor, x, cut))


def should_reject(it: AutoMirrorProxIterates, norms: step_size.IterationNorms) -> jax.Array:
    """Whether an iteration may have led away from the solution by more than the floor allows.

    Its squared distance grows by at most `correction**2 - extrapolation**2`. Accepting such growth
    would raise the radius, which would allow more of it.
    """
    unstable = norms.correction > norms.extrapolation
    unstable &= it.step_size > NEAR_FLOOR * step_size.floor(it)
    too_far = norms.correction > TRUST_FACTOR * jnp.maximum(norms.extrapolation, it.radius)
    return unstable | too_far


def reject(it: AutoMirrorProxIterates, norms: step_size.IterationNorms) -> AutoMirrorProxIterates:
    """The iterates to try the iteration again with a shorter step."""
    factor = jnp.maximum(norms.step_factor(), MIN_REDUCTION_FACTOR)
    return step_size.reduce(it, factor)._replace(point=it.anchor)


def backtrack(
    it: AutoMirrorProxIterates, last_finite: Tree, count: jax.Array
) -> AutoMirrorProxIterates:
    """A new, more cautious epoch from the `last_finite` query, or NaN if that cannot help.

    The old epoch's mean would be held near its long, early steps, and its radius undo the caution.
    """
    rejections = jnp.maximum(-it.last_residual, 0) + 1
    failed = (count == 0) | (rejections > MAX_REJECTIONS)
    last_finite = _tree.scale(jnp.where(failed, jnp.nan, 1), last_finite)
    return it._replace(
        anchor=last_finite,
        point=last_finite,
        average=last_finite,
        start=last_finite,
        step_size=BACKTRACKING * it.step_size,
        radius=BACKTRACKING * it.radius,
        last_residual=-rejections,
        last_length=0 * it.last_length,
        epoch=_tree.zeros(it.epoch),
    )


def clear_rejections(it: AutoMirrorProxIterates) -> AutoMirrorProxIterates:
    """The iterates after a finite operator, which resets the count of consecutive rejections."""
    return it._replace(last_residual=jnp.maximum(it.last_residual, 0))
