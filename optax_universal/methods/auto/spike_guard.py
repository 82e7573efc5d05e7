"""Step rejection and backtracking, for a gradient that is an outlier (a *spike*) or not finite.

The query moves back towards the answer, which lies among points whose gradients were accepted.
"""

import jax
import jax.numpy as jnp

from optax_universal.methods.auto import step_size
from optax_universal.methods.auto.variables import AutoVariables

# A gradient this many times the largest so far comes from a corrupt batch, or from a far steeper
# region, as on an exponential. Accumulated, it would shrink the steps for long.
SPIKE = 10.0
# Each spike raises the threshold by this factor, so that a lasting increase is accepted in the end.
THRESHOLD_GROWTH = 2.0
# The consecutive gradients that may be NaN or infinite. By then backtracking has shrunk the step by
# 1e-47, and the fault is not the step's.
MAX_REJECTIONS = 12


def is_spike(it: AutoVariables, peak: jax.Array, count: jax.Array) -> jax.Array:
    """Whether a gradient with the max-norm `peak` is far above the running maximum."""
    return (count > 0) & (it.ceiling > 0) & (peak / SPIKE > it.ceiling)


def accepting(it: AutoVariables, peak: jax.Array, t: jax.Array) -> AutoVariables:
    """The scalars after an accepted gradient, whose max-norm is `peak`."""
    # Under noise the maximum decays, or a far start would disarm the guard.
    kept = it.by_noise(1, t / (t + step_size.RADIUS_FORGETTING)) * it.ceiling
    return it._replace(ceiling=jnp.maximum(peak, kept), rejections=jnp.zeros_like(it.rejections))


def has_failed(it: AutoVariables, finite: jax.Array, count: jax.Array) -> jax.Array:
    """Whether a gradient is not `finite` where going back cannot help."""
    return ~finite & ((count == 0) | (it.rejections >= MAX_REJECTIONS))


def backtracking_factor(it: AutoVariables) -> jax.Array:
    """What a rejection keeps of the step. The first undoes one step's growth, and each more."""
    return step_size.GROWTH ** -(1 + it.rejections.astype(it.radius.dtype))


def rejecting(it: AutoVariables, finite: jax.Array) -> AutoVariables:
    """The scalars after a rejection. A spike under noise is put down to its batch, not the step."""
    return it._replace(
        radius=it.radius * jnp.where(finite & it.noisy, 1, backtracking_factor(it)),
        ceiling=it.ceiling * jnp.where(finite, THRESHOLD_GROWTH, 1),
        age=it.by_noise(jnp.minimum(it.age, 1), it.age),
        rejections=jnp.where(finite, it.rejections, it.rejections + 1),
    )
