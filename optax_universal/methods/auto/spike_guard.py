"""Step rejection and backtracking, for a gradient that is an outlier (a *spike*) or not finite."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates

# A gradient this many times the largest so far comes from a far steeper region, as on an
# exponential. Accumulated, it would shrink the steps for long.
SPIKE = 10.0
# The factor on the displacement and the radius after a rejection. It undoes one step's growth.
BACKTRACKING = 0.25
# Each spike raises the threshold by this factor, so that a lasting increase is accepted in the end.
THRESHOLD_GROWTH = 2.0
# The consecutive gradients that may be NaN or infinite. The n-th keeps BACKTRACKING**n of the
# displacement, so by then it has shrunk by 1e-47 and the fault is not the step's.
MAX_REJECTIONS = 12


def is_spike(it: AutoIterates, peak: jax.Array, count: jax.Array) -> jax.Array:
    """Whether a gradient with the max-norm `peak` is far above the running maximum."""
    return (count > 0) & (it.ceiling > 0) & (peak / SPIKE > it.ceiling)


def _rejections_and_factor(it: AutoIterates, finite: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The consecutive rejections, if this gradient is not `finite`, and the backtracking factor."""
    rejections = jnp.maximum(-it.record, 0) + 1
    return rejections, jnp.where(finite, BACKTRACKING, BACKTRACKING**rejections)


def backtrack(it: AutoIterates, scaling: Tree, finite: jax.Array, count: jax.Array) -> Tree:
    """The answer moved back along its displacement, or NaN if that cannot help.

    The displacement leads back to accepted points, so only rounding can leave the domain.
    """
    rejections, factor = _rejections_and_factor(it, finite)
    failed = ~finite & ((count == 0) | (rejections > MAX_REJECTIONS))
    back = jnp.where(failed, jnp.nan, factor - 1)
    negligible = jnp.where(failed, 0, float(jnp.finfo(factor.dtype).tiny) ** 0.5)

    def undo(y: jax.Array, move: jax.Array) -> jax.Array:
        # Tiny moves are undone whole, or an entry could creep down to an exact zero by underflow.
        fraction = jnp.where(jnp.abs(move) < negligible, -1, back)
        return y + fraction.astype(y.dtype) * move

    return _tree.each(undo, it.average, _tree.scale(scaling, it.travel))


def shrink(it: AutoIterates, finite: jax.Array) -> AutoIterates:
    """The iterates after `backtrack`, with a smaller displacement and radius."""
    rejections, factor = _rejections_and_factor(it, finite)
    return it._replace(
        travel=_tree.scale(factor, it.travel),
        radius=factor * it.radius,
        record=jnp.where(finite, it.record, -rejections),
        ceiling=jnp.where(finite, THRESHOLD_GROWTH, 1) * it.ceiling,
        age=jnp.where(it.noisy, it.age, 0),
    )
