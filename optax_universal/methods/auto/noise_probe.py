"""Finds out whether gradients are noisy, by asking for one point twice.

The first of the two gradients is *held*: it is stored, and nothing moves. The second is the
*repeat*.
"""

import jax
import jax.numpy as jnp

from optax_universal.methods.auto.iterates import AutoIterates

# The first look is as early as it can be, once one step has measured the gradient mapping.
FIRST_PROBE = 2
# Noise is a difference of this part of the gradient mapping. Below that the run is far from the
# solution, where momentum still pays.
NOISE_LEVEL = 0.25
# A look costs a gradient, so each comes about this many times as late as the last.
SPACING = 3
# Beyond this the next look would overflow an int32.
_LAST_COUNT = 2**29


def roles(it: AutoIterates, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether gradient number `count` is to be held, and whether it is the repeat."""
    return ~it.noisy & (count == it.probe - 1), ~it.noisy & (count == it.probe)


def judged(it: AutoIterates, repeat: jax.Array, surprise: jax.Array) -> AutoIterates:
    """The iterates with the verdict on a `repeat`, and the time of the next look."""
    differs = repeat & (surprise > NOISE_LEVEL * it.slope)
    return it._replace(
        noisy=it.noisy | differs,
        slope=jnp.where(differs, 1, it.slope),
        probe=jnp.where(repeat, SPACING * (jnp.minimum(it.probe, _LAST_COUNT) + 1), it.probe),
    )


def interrupted(it: AutoIterates, count: jax.Array) -> AutoIterates:
    """The iterates after gradient `count` was refused: a look that it spoilt starts again."""
    held, repeat = roles(it, count)
    return it._replace(probe=jnp.where(held | repeat, count + 2, it.probe))
