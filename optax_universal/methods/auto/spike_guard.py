"""Refuses a gradient that is far too large, or not finite, and steps back."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.iterates import AutoIterates

# A gradient this many times the ceiling comes from up a wall, as on an exponential. Taken in, it
# would shrink the steps for long.
SPIKE = 10.0
# The part of the travel and of the radius that a refusal keeps. It undoes one step's growth.
RETREAT = 0.25
# Each refusal raises the ceiling by this factor, so that a lasting rise is accepted in the end.
CONCESSION = 2.0
# The gradients in a row that may be NaN or infinite. The n-th keeps RETREAT**n of the travel,
# so by then it has shrunk by 1e-47 and the fault is not the step's.
SETBACKS = 12


def is_spike(it: AutoIterates, peak: jax.Array, count: jax.Array) -> jax.Array:
    """Whether a gradient with the largest entry `peak` is far above the ceiling."""
    return (count > 0) & (it.ceiling > 0) & (peak / SPIKE > it.ceiling)


def _setbacks(it: AutoIterates, finite: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The refusals in a row, if this gradient is not `finite`, and the part of the travel kept."""
    setbacks = jnp.maximum(-it.record, 0) + 1
    return setbacks, jnp.where(finite, RETREAT, RETREAT**setbacks)


def retreat(it: AutoIterates, units: Tree, finite: jax.Array, count: jax.Array) -> Tree:
    """The answer back along its travel, or NaN if that cannot help.

    The travel leads back to points that were accepted, so only rounding can leave the domain.
    """
    setbacks, kept = _setbacks(it, finite)
    hopeless = ~finite & ((count == 0) | (setbacks > SETBACKS))
    back = jnp.where(hopeless, jnp.nan, kept - 1)
    least = jnp.where(hopeless, 0, float(jnp.finfo(kept.dtype).tiny) ** 0.5)

    def undo(y: jax.Array, move: jax.Array) -> jax.Array:
        # Tiny moves are undone whole, or an entry could creep down to an exact zero by underflow.
        part = jnp.where(jnp.abs(move) < least, -1, back)
        return y + part.astype(y.dtype) * move

    return _tree.each(undo, it.average, _tree.scale(units, it.travel))


def shortened(it: AutoIterates, finite: jax.Array) -> AutoIterates:
    """The iterates after a `retreat`, with a shorter travel and radius."""
    setbacks, kept = _setbacks(it, finite)
    return it._replace(
        travel=_tree.scale(kept, it.travel),
        radius=kept * it.radius,
        record=jnp.where(finite, it.record, -setbacks),
        ceiling=jnp.where(finite, CONCESSION, 1) * it.ceiling,
        age=jnp.where(it.noisy, it.age, 0),
    )
